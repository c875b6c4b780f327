"""What it costs to record four small cameras, beside FFmpeg's stream copy."""

from __future__ import annotations

import contextlib
import re
import shutil
import socket
import time
from collections.abc import Iterator
from pathlib import Path
from typing import NamedTuple

from rtpmend.bench.speed.live import send
from rtpmend.bench.speed.material import Material, Row, megabits
from rtpmend.bench.speed.processes import RTPMEND, Process
from rtpmend.bench.video import RATE, Coded
from sender.link.settings import LinkSettings
from wire import sdp

_HOST = "127.0.0.1"
_CAMERAS = 4
_SIZE = (640, 360)
_BITRATE = 1_000_000
_LOSSY = LinkSettings(loss=0.002)
_GRACE_SECONDS = 1.5  # after the last packet, until the last picture has settled
_FFMPEG_START_SECONDS = 2.0  # it does not say when it is listening


class _Cost(NamedTuple):
    cores: float
    growth: float  # the files' bytes over the streams'

    def __str__(self) -> str:
        return f"{self.cores:.3f} cores, {self.growth:.2f} times the streams' bytes"


def _play(material: Material, coded: list[Coded], link: LinkSettings, ports: list[int], peers: list[Process]) -> float:
    """Returns the cores that the peers took."""
    schedule = [
        ((sent.picture + camera / _CAMERAS) / RATE, camera, sent.arrived)
        for camera in range(_CAMERAS)
        for sent in material.packets(coded, link, tagged=False, stream=camera)
        if sent.arrived is not None
    ]
    before = sum(peer.processor_seconds() for peer in peers)
    send(sorted(schedule, key=lambda each: each[0]), ports)
    time.sleep(_GRACE_SECONDS)
    return (sum(peer.processor_seconds() for peer in peers) - before) / (len(coded) / RATE)


def _growth(folder: Path, coded: list[Coded]) -> float:
    """Removes the recordings."""
    size = 0
    for path in folder.glob("camera*.mkv"):
        size += path.stat().st_size
        path.unlink()
    return size / (_CAMERAS * sum(len(nal) for each in coded for nal in each.nals))


def _ours(material: Material, coded: list[Coded], link: LinkSettings, *flags: object) -> _Cost:
    config = material.folder / "cameras.toml"
    config.write_text("".join(f'[streams.camera{each}]\ninput = "udp://{_HOST}:0"\n' for each in range(_CAMERAS)))
    output = material.folder / "{stream}.mkv"
    with Process(
        [*RTPMEND, "receive", "--config", config, "--output", output, "--http", f"{_HOST}:0", *flags]
    ) as daemon:
        daemon.wait_until_ready()
        ports = [int(port) for port in re.findall(r"listening on \S+:(\d+)", daemon.output)]
        cores = _play(material, coded, link, ports, [daemon])
    return _Cost(cores, _growth(material.folder, coded))


def free_port_pair() -> int:
    while True:
        with socket.socket(type=socket.SOCK_DGRAM) as first, socket.socket(type=socket.SOCK_DGRAM) as second:
            first.bind((_HOST, 0))
            port: int = first.getsockname()[1]
            with contextlib.suppress(OSError, OverflowError):
                second.bind((_HOST, port + 1))
                return port


def _ffmpeg(material: Material, coded: list[Coded], program: str) -> _Cost:
    ports = [free_port_pair() for _ in range(_CAMERAS)]
    with contextlib.ExitStack() as stack:
        peers = []
        for camera, port in enumerate(ports):
            path = material.folder / f"camera{camera}.sdp"
            path.write_text(sdp.write(_HOST, port))
            source = "-protocol_whitelist", "file,udp,rtp", "-localaddr", _HOST, "-listen_timeout", 4, "-i", path
            command = [program, "-v", "error", *source, "-c", "copy", path.with_suffix(".mkv")]
            peers.append(stack.enter_context(Process(command)))
        time.sleep(_FFMPEG_START_SECONDS)
        cores = _play(material, coded, LinkSettings(), ports, peers)
    return _Cost(cores, _growth(material.folder, coded))


def cost(material: Material) -> Iterator[Row]:
    coded = material.coded(_SIZE, _BITRATE, material.frames)
    costs = {
        "clean": ("a clean link", _ours(material, coded, LinkSettings())),
        "lossy": (f"{_LOSSY.loss:.1%} loss", _ours(material, coded, _LOSSY)),
        "encoded": ("`--output-bitrate`", _ours(material, coded, LinkSettings(), "--output-bitrate", _BITRATE)),
    }
    if program := shutil.which("ffmpeg"):
        costs["ffmpeg"] = "`ffmpeg -c copy`", _ffmpeg(material, coded, program)
    for name, (case, each) in costs.items():
        what = f"recording {_CAMERAS} streams of 360p30 at {megabits(coded):.1f} Mbit/s: {case}"
        yield Row(f"record_{name}", what, "", str(each), None, each._asdict())
