"""What `rtpmend protect` costs, fed in real time over loopback."""

from __future__ import annotations

import re
import socket
import time
from collections.abc import Iterator

from rtpmend.bench import video
from rtpmend.bench.speed import live
from rtpmend.bench.speed.material import FULL_HD, Material, Row
from rtpmend.bench.speed.processes import RTPMEND, Process
from wire.errors import InputError

_HOST = "127.0.0.1"
_BITRATE = 8_000_000
_MOST_CORES = 0.2
_MOST_MEGABYTES = 60
_GRACE_SECONDS = 0.5


def _schedule(material: Material) -> list[tuple[float, int, bytes]]:
    """The encoder seldom meets its bitrate exactly, so the pictures are sent at the pace that does."""
    pictures = video.packetize(material.coded(FULL_HD, _BITRATE, material.frames), tagged=False)
    packets = [sent for picture in pictures for sent in picture]
    interval = 8 * sum(len(sent.packet) for sent in packets) / _BITRATE / len(pictures)
    return [(sent.picture * interval, 0, sent.packet) for sent in packets]


def cost(material: Material) -> Iterator[Row]:
    schedule = _schedule(material)
    for name, share in (("protect", "0"), ("protect_fec", "15%")):
        with socket.socket(type=socket.SOCK_DGRAM) as sink:
            sink.bind((_HOST, 0))
            ends = ["--listen", f"{_HOST}:0", "--to", f"{_HOST}:{sink.getsockname()[1]}"]
            with Process([*RTPMEND, "protect", *ends, "--fec", share]) as relay:
                port = int(relay.wait_for(r"relaying \S+:(\d+) to")[1])
                before = relay.processor_seconds()
                started = time.monotonic()
                live.send(schedule, [port])
                seconds = time.monotonic() - started
                time.sleep(_GRACE_SECONDS)
                cores = (relay.processor_seconds() - before) / seconds
                megabytes = relay.peak_megabytes()
                relay.stop()
                if not (summary := re.search(r"(\d+) packets", relay.output)):
                    raise InputError("rtpmend protect ended without its summary")
        relayed = int(summary[1])
        yield Row(
            name=name,
            what=f"`protect --fec {share}` at {_BITRATE / 1e6:g} Mbit/s",
            target=f"{_MOST_CORES} core, {_MOST_MEGABYTES} MB",
            measured=f"{cores:.3f} core, {megabytes:.0f} MB; {relayed} of {len(schedule)} packets",
            met=cores < _MOST_CORES and megabytes < _MOST_MEGABYTES and relayed == len(schedule),
            figures={"cores": cores, "megabytes": megabytes, "packets_sent": len(schedule), "packets_relayed": relayed},
        )
