"""The rules of docs/architecture.md on what may import what."""

import ast
import functools
import re

import pytest

from tests.support.peers import ROOT

PACKAGES = ("rtpmend", "sender", "receiver", "wire")
# Each of the receiver's folders, and the others that it may import.
STAGES = {
    "codecs": {"packets.packet"},
    "packets": {
        "codecs.formats",
        "codecs.payloads",
        "codecs.payload_kind",
        "codecs.bare_kind",
        "codecs.wrapped.payloads",
    },
    "timing": {"codecs.codec", "codecs.coded"},
    "sandbox": {"codecs.coded", "timing.picture"},
    "sound": {"packets.sender_reports", "timing.picture"},
    "inputs": {"codecs", "packets", "sound"},
    "outputs": {"codecs", "sound", "inputs.locations"},
    "pipeline": {"codecs", "packets", "timing", "sandbox", "sound", "outputs"},
    "diagnosis": {"outputs.files.recording_index"},
    "web": {"outputs"},
    "window": {"outputs", "web.overlay"},
    "daemon": {"codecs", "diagnosis", "sound", "inputs", "packets", "pipeline", "outputs", "web"},
    "worker": {"codecs", "packets.packet", "sandbox.memory", "sandbox.messages", "sandbox.spawner"},
}
SHELLS = (
    "receiver.pipeline.live",
    "receiver.pipeline.offline",
    "receiver.pipeline.settled",
    "receiver.pipeline.settled_thread",
)
EDGE = (
    "time",
    "datetime",
    "socket",
    "select",
    "asyncio",
    "threading",
    "subprocess",
    "os",
    "receiver.sandbox.supervisor",
)


@functools.cache
def imports():
    """(importer, imported) for every import in the product, those inside functions too."""
    found = []
    for path in (path for package in PACKAGES for path in (ROOT / package).rglob("*.py")):
        module = ".".join(path.relative_to(ROOT).with_suffix("").parts)
        for node in ast.walk(ast.parse(path.read_text())):
            if isinstance(node, ast.Import):
                found += [(module, alias.name) for alias in node.names]
            elif isinstance(node, ast.ImportFrom):
                assert not node.level, f"{module} has a relative import"
                found += [(module, f"{node.module}.{alias.name}") for alias in node.names]
    return found


def within(module, *packages):
    return any(module == package or module.startswith(f"{package}.") for package in packages)


def importing(importers, imported):
    return [pair for pair in imports() if within(pair[0], *importers) and within(pair[1], *imported)]


@pytest.mark.parametrize(
    "package, above", [("wire", PACKAGES[:3]), ("sender", ("rtpmend", "receiver")), ("receiver", ("rtpmend", "sender"))]
)
def test_the_packages_import_one_way(package, above):
    assert importing([package], [*above, "tests", "tools"]) == []


def test_every_folder_of_the_receiver_has_a_rule():
    assert {path.parent.name for path in (ROOT / "receiver").glob("*/__init__.py")} == STAGES.keys()


@pytest.mark.parametrize("stage", STAGES)
def test_a_stage_imports_only_what_lies_below_it(stage):
    allowed = [f"receiver.{each}" for each in (stage, *STAGES[stage])]
    found = importing([f"receiver.{stage}"], [f"receiver.{each}" for each in STAGES])
    assert [pair for pair in found if not within(pair[1], *allowed)] == []


def test_the_shared_terms_import_no_stage():
    modules = [f"receiver.{path.stem}" for path in (ROOT / "receiver").glob("*.py")]
    assert importing(modules, [f"receiver.{each}" for each in STAGES]) == []


@pytest.mark.parametrize(
    "codec", [path.name for path in (ROOT / "wire").iterdir() if re.fullmatch(r"h26\d", path.name)]
)
def test_only_a_codecs_own_folders_know_its_syntax(codec):
    found = importing(["receiver"], [f"wire.{codec}"])
    assert (
        found
        and [pair for pair in found if not within(pair[0], f"receiver.codecs.{codec}", f"receiver.worker.{codec}")]
        == []
    )


def test_concealment_knows_no_codec():
    found = importing(["receiver.worker.conceal"], ["receiver.worker", "receiver.codecs"])
    assert [pair for pair in found if not within(pair[1], "receiver.worker.conceal")] == []


def test_the_core_has_no_process_socket_or_clock():
    found = importing([f"receiver.{each}" for each in ("pipeline", "packets", "codecs", "timing")], EDGE)
    found += importing(["receiver.sound"], [each for each in EDGE if each != "threading"])
    assert {importer for importer, _ in found} <= set(SHELLS)


def test_the_shells_do_not_reach_through_the_core():
    for shell in ("live", "offline"):
        assert not re.findall(r"core\.\w+\.\w+", (ROOT / "receiver" / "pipeline" / f"{shell}.py").read_text())


def test_only_the_worker_loads_the_kernels():
    found = importing(["receiver"], ["numba", "wire.jit", "wire.h264.parser", "wire.h264.macroblocks"])
    assert [pair for pair in found if not within(pair[0], "receiver.worker")] == []
