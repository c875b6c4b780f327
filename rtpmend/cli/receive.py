"""`rtpmend receive`."""

from __future__ import annotations

import contextlib
import functools
import ipaddress
import logging
import os
import signal
import sys
from collections.abc import Callable
from importlib import resources
from pathlib import Path
from typing import Any

import click

from receiver.daemon import config as configuration
from receiver.daemon import logs
from receiver.daemon.options import OPTIONS, Option
from receiver.daemon.signals import STOP_SIGNALS
from receiver.inputs.locations import FileSource
from receiver.inputs.media_file import MediaFile
from receiver.outputs.files.names import FileName
from receiver.outputs.specs import for_stream, is_url, only_copies
from receiver.sandbox.spawner import prestart
from wire.errors import InputError
from wire.urls import join_address, redact

log = logging.getLogger(__name__)

_SHORT_FLAGS = {"input": ["-i"], "output": ["-o"]}


def _one_input(context: click.Context, parameter: click.Parameter, given: tuple[str, ...]) -> str | None:
    if len(given) > 1:
        raise click.UsageError("--input is given more than once; several streams need --config (see --example-config)")
    return given[0] if given else None


def _flag(option: Option) -> click.Option:
    flags = [f"--{option.key}", *_SHORT_FLAGS.get(option.key, [])]
    if not option.metavar:
        return click.Option(flags, is_flag=True, default=None, help=option.help)
    if option.key == "input":
        return click.Option(flags, metavar=option.metavar, multiple=True, callback=_one_input, help=option.help)
    text = option.help
    if option.many:
        text += " May be repeated."
    if option.default:
        text += f"  [default: {option.default}]"
    return click.Option(flags, metavar=option.metavar, multiple=option.many, help=text)


def _list_streams(config: configuration.Config) -> None:
    stream = next(iter(config.streams.values())).input
    if isinstance(stream.source, FileSource):
        with MediaFile(stream.source, stream.description) as file:
            if file.capture is not None:
                click.echo("\n".join(map(str, file.capture.list_streams())))
                for warning in file.warnings():
                    log.warning("%s", warning)
                return
            if programs := file.list_programs():
                click.echo("\n".join(programs))
                return
    raise InputError(f"--list-streams needs a capture or MPEG-TS with programs, and {stream.source} is not one")


def _check(config: configuration.Config) -> None:
    """What only this machine or its environment may lack is a warning, since the file may be meant for another."""
    for stream in config.streams.values():
        if isinstance(source := stream.input.source, FileSource) and Path(source.path).is_file():
            MediaFile(source).close()
        for spec in (*stream.outputs, stream.report or "-"):
            if is_url(spec) or FileName(spec, stream.name).is_pattern:
                continue  # a pattern's folders are made
            if not (folder := Path(for_stream(spec, stream.name)).parent).is_dir():
                log.warning("there is no folder %s, so %s cannot be written", folder, spec)
    if (web := config.web) and not (web.token or web.no_auth):
        with contextlib.suppress(ValueError):  # a name is looked up only at the start
            if not ipaddress.ip_address(web.host).is_loopback:
                log.warning("HTTP on %s will not start without --http-token or --http-no-auth", web.host)


def _describe(config: configuration.Config) -> None:
    for stream in config.streams.values():
        settings = stream.input.pipeline
        rows = {
            "input": str(stream.input.source),
            "payload types": ", ".join(map(str, sorted(settings.payload_types))),
            "parameter sets": ", ".join(nal.hex() for nal in settings.parameter_sets),
            "conceal": settings.conceal_name,
            "repair": settings.repair,
            "latency": f"{'up to ' if settings.learns_latency else ''}{settings.latency * 1000:g} ms",
            "heal": f"{settings.heal * 1000:g} ms",
            "feedback": ", ".join(sorted(stream.input.feedback)),
            "allow": ", ".join(map(str, stream.input.allow)),
            "output": ", ".join(map(redact, stream.outputs)),
            "report": stream.report,
        }
        click.echo("\n".join([f"stream {stream.name}", *(f"  {key}: {text}" for key, text in rows.items() if text)]))
    click.echo(f"http {join_address((config.web.host, config.web.port)) if config.web else 'off'}")


def _run(config: configuration.Config, load: Callable[[], configuration.Config] | None) -> None:
    file_stream = config.file_stream
    if not file_stream or not only_copies(file_stream.outputs, file_stream.output_settings):
        prestart()  # the worker loads while the rest is imported
    if file_stream:
        from receiver.daemon.file_run import FileRun

        FileRun(config, file_stream).run()
    else:
        from receiver.daemon.service import serve

        serve(config, load)


@click.command(
    "receive", params=[_flag(option) for option in OPTIONS.values()], context_settings={"allow_extra_args": True}
)
@click.option("--config", "-c", "path", metavar="FILE.toml", envvar="RTPMEND_CONFIG", help="Streams and settings.")
@click.option(
    "--name", metavar="NAME", envvar="RTPMEND_NAME", help="Name the stream, or run only this one of the file's."
)
@click.option("--list-streams", is_flag=True, help="List the videos in a capture or MPEG-TS file, and exit.")
@click.option("--check", is_flag=True, help="Check the settings, show what would run, and exit.")
@click.option("--example-config", is_flag=True, help="Print a commented configuration file, and exit.")
@click.pass_context
def command(
    context: click.Context,
    /,
    path: str | None,
    name: str | None,
    list_streams: bool,
    check: bool,
    example_config: bool,
    **given: Any,
) -> None:
    """Receive H.264 or H.265 over RTP, mend it, and pass it on.

    \b
      rtpmend receive --input udp://0.0.0.0:5004
      rtpmend receive --input rtsp://user:password@camera/live --output door.mkv
      rtpmend receive --input flight.pcapng --output flight.mp4 --report flight.json

    Each setting is also a key in the configuration file, and a variable such as RTPMEND_HTTP_TOKEN.
    """
    if example_config:
        click.echo((resources.files("receiver.daemon") / "example.toml").read_text(), nl=False)
        return
    if context.args:  # not quoted, since it may hold a password
        raise click.UsageError("an argument stands without its flag; the source goes after --input")
    # Until the run sets its own handlers.
    for number in STOP_SIGNALS:
        signal.signal(number, lambda *_: sys.exit(0))
    if path:
        signal.signal(signal.SIGHUP, signal.SIG_IGN)
    flags = {key.replace("_", "-"): value for key, value in given.items() if value not in (None, ())}
    load = functools.partial(configuration.load, flags, os.environ, path, name)
    config = load()
    logs.configure(config.log_level, config.log_format)
    for stream in config.streams.values():
        for warning in stream.input.description.warnings if stream.input.description else ():
            log.warning("%s", warning)
    try:
        if check:
            _check(config)
            _describe(config)
        elif list_streams:
            _list_streams(config)
        else:
            _run(config, load if path else None)
    except InputError as error:
        if config.log_format != "json":
            raise
        log.error("%s", error)
        context.exit(1)
