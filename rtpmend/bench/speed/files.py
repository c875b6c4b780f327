"""Captures: the time a frame on one core beside other decoders, and how time and memory grow with length."""

from __future__ import annotations

import logging
import shutil
import statistics
import time
from collections.abc import Callable, Iterator
from functools import partial
from pathlib import Path
from typing import cast

import av

from rtpmend.bench.compare import baseline
from rtpmend.bench.report.files import Results
from rtpmend.bench.speed.material import HD, LOOP_FRAMES, Material, Row, megabits
from rtpmend.bench.speed.processes import Process, on_one_core, receive_file, seconds_of
from rtpmend.bench.video import Coded
from sender.link.settings import LinkSettings
from wire.errors import InputError

log = logging.getLogger(__name__)

BITRATE = 4_000_000
CLEAN = LinkSettings()
LOSS = LinkSettings(loss=0.03)
FLIPS = LinkSettings(ber=1e-5)
# name: the link, whether the sender tags, the repair, and the highest ratio to bare libavcodec that we allow ourselves
CASES = {
    "clean": (CLEAN, False, "crc", 1.25),
    "3% loss": (LOSS, False, "crc", 1.7),
    "BER 1e-5, `--repair off`": (FLIPS, False, "off", 2.2),
    "BER 1e-5, tagged": (FLIPS, True, "crc", 2.2),
    "BER 1e-5, `--repair search`": (FLIPS, False, "search", 2.2),
}
PEERS = {"ffmpeg": "ffmpeg", "gstreamer": "gst-launch-1.0"}
_CAPS = "application/x-rtp,media=video,clock-rate=90000,encoding-name=H264,payload=96"
_LONGER = 10
_SAME_MEMORY = 1.05  # peaks are sampled, and differ a little from run to run
_SAMPLE_SECONDS = 0.1

Timer = Callable[[], float]


def bare_seconds(coded: list[Coded]) -> float:
    decoder = cast(av.VideoCodecContext, av.CodecContext.create(coded[0].codec, "r"))
    units = [baseline.annex_b(each.nals) for each in coded]
    decoder.thread_count = 1
    started = time.perf_counter()
    for unit in units:
        decoder.decode(av.Packet(unit))
    return time.perf_counter() - started


def _timers(material: Material, case: str, count: int, peers: list[str]) -> dict[str, Timer]:
    """The peers get only the intact packets, as from a UDP socket. FFmpeg reads no captures, so it gets Annex B."""
    link, tagged, repair, _ = CASES[case]
    coded = material.coded(HD, BITRATE, count)
    packets = material.packets(coded, link, tagged)
    intact = material.capture(f"intact-{count}", [sent for sent in packets if sent.arrived == sent.packet])
    stream = material.folder / f"{count}.264"
    stream.write_bytes(b"".join(baseline.annex_b(each.nals) for each in baseline.access_units(coded, packets, False)))
    depacketizing = ["filesrc", f"location={intact}", "!", "pcapparse", "!", _CAPS, "!", "rtph264depay"]
    commands: dict[str, list[object]] = {
        "rtpmend": receive_file(material.capture(str(count), packets), "--repair", repair),
        "ffmpeg": ["ffmpeg", "-v", "fatal", "-threads", "1", "-f", "h264", "-i", stream, "-f", "null", "-"],
        "gstreamer": [PEERS["gstreamer"], "-q", *depacketizing, "!", "avdec_h264", "max-threads=1", "!", "fakesink"],
    }
    timers: dict[str, Timer] = {name: partial(seconds_of, commands[name]) for name in ("rtpmend", *peers)}
    return {"libavcodec": partial(bare_seconds, coded), **timers}


def _working_peers(material: Material) -> list[str]:
    """A first run also fills the caches."""
    working = []
    installed = [name for name, program in PEERS.items() if shutil.which(program)]
    for name, timer in _timers(material, "clean", LOOP_FRAMES, installed).items():
        try:
            timer()
            working.append(name)
        except InputError as error:
            if name not in PEERS:
                raise
            log.warning("left out: %s", error)
    return [name for name in working if name in PEERS]


def frame_times(material: Material) -> Iterator[tuple[str, Results]]:
    """Start-up is left out: each figure is the time of a long run less that of a short one."""
    peers = _working_peers(material)
    extra = material.frames
    for case, (*_, limit) in CASES.items():
        short, long = (_timers(material, case, count, peers) for count in (LOOP_FRAMES, LOOP_FRAMES + extra))
        with on_one_core():
            rounds = [{name: long[name]() - short[name]() for name in long} for _ in range(material.rounds)]
        yield (
            case,
            {
                "megabits": megabits(material.coded(HD, BITRATE, LOOP_FRAMES)),
                "ms": {name: 1000 * statistics.median(each[name] for each in rounds) / extra for name in long},
                "ratio": {name: statistics.median(each[name] / each["libavcodec"] for each in rounds) for name in long},
                "limit": limit,
            },
        )


def _peak_megabytes(capture: Path) -> float:
    with Process(receive_file(capture)) as process:
        peak = 0.0
        while process.is_running:
            peak = max(peak, process.megabytes())
            time.sleep(_SAMPLE_SECONDS)
        return peak


def length(material: Material) -> Iterator[Row]:
    link = LinkSettings(ber=1e-5, loss=0.01)
    lengths = (1, material.frames, _LONGER * material.frames)
    captures = [
        material.capture(f"length-{count}", material.packets(material.coded(HD, BITRATE, count), link, tagged=True))
        for count in lengths
    ]
    rounds = [[seconds_of(receive_file(each)) for each in captures] for _ in range(material.rounds)]
    start_up, short, long = map(statistics.median, zip(*rounds, strict=True))
    less, more = map(_peak_megabytes, captures[1:])
    net = f" ({(long - start_up) / (short - start_up):.1f} less start-up)" if short > start_up else ""
    yield Row(
        "length",
        f"a capture ten times as long ({lengths[-1]} frames)",
        "at most 11 times the time, the same memory",
        f"{long / short:.1f} times{net}; {more:.0f} MB against {less:.0f}",
        long <= (_LONGER + 1) * short and more <= _SAME_MEMORY * less,
        {"frames": lengths[1:], "seconds": [short, long], "start_up_seconds": start_up, "megabytes": [less, more]},
    )
