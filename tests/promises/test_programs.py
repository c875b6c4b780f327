"""Programs keep working: commands, variables, routes, metrics, the Python API and the tag."""

import dataclasses
import enum
import inspect
import json
import signal
import typing

import click
import pytest
from prometheus_client.parser import text_string_to_metric_families

import rtpmend
from receiver.daemon import config
from receiver.daemon.options import OPTIONS
from receiver.web.server import WebServer
from receiver.web.settings import WebSettings
from rtpmend.cli import group
from tests.support import captures, promises
from tests.support.ports import free_port
from tests.support.processes import rtpmend as run
from tests.support.receiving import Receiver, send
from tests.support.waiting import wait_for
from tests.support.web import Client
from wire import tag
from wire.cache import kernel_cache_folder


def parameter_facts(parameter, options):
    """What `receive` takes is in its table of options, where click does not see it."""
    option = options.get(parameter.opts[0].removeprefix("--"))
    described = parameter.to_info_dict()
    yield "is a switch" if described.get("is_flag") else "takes a value"
    yield from (f"is also {name}" for name in parameter.opts[1:] + parameter.secondary_opts)
    yield from (f"may be {choice}" for choice in described["type"].get("choices", ()))
    if parameter.multiple or parameter.nargs == -1:
        yield "may be repeated"
    if not parameter.required:
        yield "may be left out"
    if parameter.envvar:
        yield f"reads {parameter.envvar}"
    if described["default"] is not None:
        yield f"defaults to {described['default']!r}"
    if option:
        yield f"reads {option.variable}"
        if "|" in option.metavar and option.metavar.islower():
            yield from (f"may be {option.parse_one(choice)}" for choice in option.metavar.split("|"))
        if option.default is not None and option.key != "latency":  # see test_a_file_waits_100_ms_at_a_gap
            yield f"defaults to {option.parse_one(option.default)!r}"


def command_facts(command, path):
    context = click.Context(command)
    options = OPTIONS if path == "rtpmend receive" else {}
    yield path
    for parameter in command.params:
        name = parameter.opts[0] if isinstance(parameter, click.Option) else "ARGUMENT"
        yield from (f"{path} {name} {fact}" for fact in parameter_facts(parameter, options))
    if isinstance(command, click.Group):
        for name in command.list_commands(context):
            yield from command_facts(command.get_command(context, name), f"{path} {name}")


def test_commands_keep_their_flags_and_variables():
    promises.assert_kept("commands", command_facts(group.rtpmend, "rtpmend"))


def test_a_file_waits_100_ms_at_a_gap(tmp_path):
    capture = captures.write(tmp_path / "a.pcap", captures.flow(captures.clip()[0]))
    assert config.load({"input": str(capture)}, {}).file_stream.input.pipeline.latency == 0.1


def test_the_cache_keeps_its_variable(monkeypatch, tmp_path):
    monkeypatch.setenv("RTPMEND_CACHE_DIR", str(tmp_path))
    assert kernel_cache_folder() == tmp_path


def test_the_server_keeps_its_routes():
    routes = WebServer(WebSettings()).app.router.routes()
    promises.assert_kept("routes", (f"{route.method} {route.resource.canonical}" for route in routes))


def metric_facts(text):
    """A series' set of labels is one fact, since a further label changes what queries return."""
    for family in text_string_to_metric_families(text):
        for sample in family.samples:
            yield f"{sample.name} {family.type} {{{','.join(sorted(sample.labels))}}}"
            yield from (f"{sample.name} {label}={value}" for label, value in sample.labels.items())


def test_the_receiver_keeps_its_metrics_and_status(tmp_path):
    with Receiver("-i", "udp://127.0.0.1:0", "--http", "127.0.0.1:0", "-o", tmp_path / "out.jsonl") as receiver:
        send(captures.flow(captures.clip()[0][:5]), receiver.port())
        wait_for(lambda: receiver.metric("frame_width_pixels"))
        promises.assert_kept("receiver-metrics", metric_facts(receiver.get("/metrics")))
        status = json.loads(receiver.get("/status").replace(str(tmp_path / "out.jsonl"), "OUTPUT"))
        promises.assert_kept("status", promises.fields(status))
        assert (receiver.get("/healthz"), receiver.get("/readyz")) == ("ok\n", "ready\n")


def test_the_link_keeps_its_metrics():
    with run("link", "--listen", "127.0.0.1:0", "--to", f"127.0.0.1:{free_port()}", "--http", "127.0.0.1:0") as link:
        client = Client(int(link.expect(r"http://127.0.0.1:(\d+)")[1]))
        promises.assert_kept("link-metrics", metric_facts(client.get("/metrics").body.decode()))
        assert client.get("/healthz").status == 200
        link.finish(signal.SIGINT)


def signature_facts(name, function):
    parameters = inspect.signature(function).parameters.values()
    yield f"{name} needs {', '.join(each.name for each in parameters if each.default is each.empty)}"
    for position, each in enumerate(parameters):
        if each.kind != each.POSITIONAL_ONLY:
            yield f"{name} takes {each.name}="
        if each.kind != each.KEYWORD_ONLY:
            yield f"{name} takes {each.name} at {position}"
        if each.default is not each.empty and each.name != "latency":
            yield f"{name} {each.name} defaults to {each.default!r}"


def literals(hint):
    if typing.get_origin(hint) is typing.Literal:
        return typing.get_args(hint)
    return [choice for member in typing.get_args(hint) for choice in literals(member)]


def api_facts():
    for name in rtpmend.__all__:
        thing = getattr(rtpmend, name)
        if isinstance(thing, enum.EnumType):
            yield from (f"{name}.{member.name} = {member.value!r}" for member in thing)
        if inspect.isfunction(thing) or dataclasses.is_dataclass(thing):
            yield from signature_facts(name, thing)
        if dataclasses.is_dataclass(thing):
            yield from (f"{name}.{member}" for member in dir(thing) if not member.startswith("_"))
        if inspect.isclass(thing):
            yield from (f"{name} is a {base.__name__}" for base in thing.__mro__ if base.__module__ == "builtins")
    hints = typing.get_type_hints(rtpmend.frames)
    for name in ("conceal", "repair", "rtsp_transport"):
        yield from (f"frames {name} may be {choice}" for choice in literals(hints[name]))


def test_the_python_api_keeps_its_signatures_and_values():
    promises.assert_kept("api", api_facts())


@pytest.mark.parametrize(
    ("plain", "tagged"),
    [
        ("80e003e800000bb81234abcd 419a0102", "90e003e800000bb81234abcd bede0002e3e5a52526000000 419a0102"),
        (
            "90e003e800000bb81234abcd bede0001e1aabb00 419a0102",
            "90e003e800000bb81234abcd bede0003d3e96b7e5f000000e1aabb00 419a0102",
        ),
        (
            "90e003e800000bb81234abcd 100000010102aabb 419a0102",
            "90e003e800000bb81234abcd 100000030e045f5e77f200000102aabb 419a0102",
        ),
    ],
    ids=["no extension", "its id is taken", "two-byte elements"],
)
def test_the_tag_keeps_its_bytes(plain, tagged):
    assert tag.add(bytes.fromhex(plain)) == bytes.fromhex(tagged)
    assert tag.find(bytes.fromhex(tagged)) is not None
    assert tag.URI == "urn:x-rtpmend:crc32c"
