"""A real daemon, fed in real time over loopback.

The packets are encoded and damaged beforehand, so that senders and links do not take the receiver's cores.
"""

from __future__ import annotations

import http.client
import re
import socket
import time
from collections import Counter
from collections.abc import Iterator
from dataclasses import asdict, dataclass

from prometheus_client.parser import text_string_to_metric_families

from rtpmend.bench.speed.files import bare_seconds
from rtpmend.bench.speed.material import FULL_HD, HD, LOOP_FRAMES, ULTRA_HD, Material, Row, megabits
from rtpmend.bench.speed.processes import RTPMEND, Process
from rtpmend.bench.video import RATE, Coded
from sender.encoder import EncoderSettings
from sender.link.settings import LinkSettings
from wire.codecs import H264, H265, TITLES

_HOST = "127.0.0.1"
_LOSSY = LinkSettings(loss=0.01)
_CAMERA_BITRATES = {FULL_HD: {H264: 12_000_000, H265: 8_000_000}, ULTRA_HD: {H264: 25_000_000, H265: 16_000_000}}
_GRACE_SECONDS = 0.5  # after the last packet: the jitter buffer's wait, and the pictures that were behind it
_LEAST_STREAMS = 10
_DAEMON_MEGABYTES = 250
_STREAM_MEGABYTES = 150


@dataclass(frozen=True)
class Outcome:
    streams: int
    megabits: float  # a second, of each
    frames_sent: int
    frames_out: int
    shed: int  # pictures on which any work was left out
    overflowed_packets: int  # sent, but never seen
    cores: float
    megabytes: float
    sender_lag: float  # the most seconds by which this process was late with a picture

    @property
    def keeps_up(self) -> bool:
        return self.frames_out == self.frames_sent and not self.shed and not self.overflowed_packets

    def __str__(self) -> str:
        faults = ""
        if self.shed:
            faults += f", work shed on {self.shed}"
        if self.overflowed_packets:
            faults += f", {self.overflowed_packets} packets missed"
        return f"{self.frames_out} of {self.frames_sent} frames{faults}; {self.cores:.2f} cores"


def _counters(port: int) -> Counter[str]:
    connection = http.client.HTTPConnection(_HOST, port, timeout=30)
    try:
        connection.request("GET", "/metrics")
        families = text_string_to_metric_families(connection.getresponse().read().decode())
    finally:
        connection.close()
    totals: Counter[str] = Counter()
    for sample in (each for family in families for each in family.samples if each.name.endswith("_total")):
        totals[sample.name] += round(sample.value)
        if sample.labels.get("state") == "lost" or sample.labels.get("work") == "frames":
            totals[f"{sample.name} withheld"] += round(sample.value)
    return totals


def send(schedule: list[tuple[float, int, bytes]], ports: list[int]) -> float:
    lag = 0.0
    started = time.monotonic()
    with socket.socket(socket.AF_INET, socket.SOCK_DGRAM) as udp:
        for due, stream, payload in schedule:
            if (wait := started + due - time.monotonic()) > 0:
                time.sleep(wait)
            lag = max(lag, -wait)
            udp.sendto(payload, (_HOST, ports[stream]))
    return lag


def _play(material: Material, coded: list[Coded], link: LinkSettings, streams: int, rate: int = RATE) -> Outcome:
    """The senders tag their packets, and are evenly out of step with each other."""
    schedule = [
        ((sent.picture + stream * (RATE + 1) / streams) / rate, stream, sent.arrived)
        for stream in range(streams)
        for sent in material.packets(coded, link, tagged=True, stream=stream, rate=rate)
        if sent.arrived is not None
    ]
    schedule.sort(key=lambda each: each[0])
    config = material.folder / "streams.toml"
    config.write_text("".join(f'[streams.s{each}]\ninput = "udp://{_HOST}:0"\n' for each in range(streams)))
    with Process([*RTPMEND, "receive", "--config", config, "--http", f"{_HOST}:0"]) as daemon:
        daemon.wait_until_ready()
        ports = [int(port) for port in re.findall(r"listening on \S+:(\d+)", daemon.output)]
        [web_port] = re.findall(r"metrics at http://\S+:(\d+)/", daemon.output)
        before = daemon.processor_seconds()
        lag = send(schedule, ports)
        time.sleep(_GRACE_SECONDS)
        used = daemon.processor_seconds() - before
        memory = daemon.megabytes()
        totals = _counters(int(web_port))
    return Outcome(
        streams=streams,
        megabits=megabits(coded, rate),
        frames_sent=streams * len(coded),
        frames_out=totals["rtpmend_frames_total"] - totals["rtpmend_shed_total withheld"],
        shed=totals["rtpmend_shed_total"],
        overflowed_packets=max(
            len(schedule) - totals["rtpmend_packets_total"] + totals["rtpmend_packets_total withheld"], 0
        ),
        cores=used / (len(coded) / rate),
        megabytes=memory,
        sender_lag=lag,
    )


def full_hd(material: Material) -> Iterator[Row]:
    coded = material.coded(FULL_HD, 8_000_000, material.frames)
    outcome = _play(material, coded, LinkSettings(ber=1e-5, loss=0.01), streams=1)
    what = f"one 1080p30 stream at {outcome.megabits:.1f} Mbit/s, BER 1e-5, 1% loss"
    yield Row("1080p", what, "real time, no frame dropped", str(outcome), outcome.keeps_up, asdict(outcome))


def _camera_rows(material: Material, name: str, size: tuple[int, int], rate: int, has_target: bool) -> Iterator[Row]:
    """One slice a picture, in each codec. Bare libavcodec's time says what one decoding thread allows."""
    for codec, bitrate in _CAMERA_BITRATES[size].items():
        slice_size = 0 if codec == H264 else None
        settings = EncoderSettings(codec=codec, bitrate=bitrate * RATE // rate, slice_size=slice_size)
        coded = material.coded_with(size, settings, round(material.seconds * rate))
        bare = 1000 * bare_seconds(coded[:LOOP_FRAMES]) / len(coded[:LOOP_FRAMES])
        for link, suffix in ((LinkSettings(), ""), (_LOSSY, ", 1% loss")):
            outcome = _play(material, coded, link, streams=1, rate=rate)
            is_judged = has_target and not link.loss
            yield Row(
                name=f"{name}_{codec}{'_loss' if link.loss else ''}",
                what=f"{name} {TITLES[codec]} at {outcome.megabits:.1f} Mbit/s{suffix}",
                target="real time" if is_judged else "",
                measured=str(outcome) if link.loss else f"{outcome}; libavcodec alone takes {bare:.1f} ms a frame",
                met=outcome.keeps_up if is_judged else None,
                figures={**asdict(outcome), "libavcodec_ms": bare},
            )


def sixty_a_second(material: Material) -> Iterator[Row]:
    return _camera_rows(material, "1080p60", FULL_HD, rate=60, has_target=True)


def ultra_hd(material: Material) -> Iterator[Row]:
    return _camera_rows(material, "4K30", ULTRA_HD, rate=RATE, has_target=False)


def many_streams(material: Material) -> Iterator[Row]:
    for count in material.streams:
        outcome = _play(material, material.coded(HD, 2_000_000, material.frames), _LOSSY, count)
        what = f"{count} streams of 720p30 at {outcome.megabits:.1f} Mbit/s, 1% loss"
        target, met = (f"at least {_LEAST_STREAMS}", outcome.keeps_up) if count <= _LEAST_STREAMS else ("", None)
        yield Row(f"streams_{count}", what, target, str(outcome), met, asdict(outcome))


def memory(material: Material) -> Iterator[Row]:
    coded = material.coded(HD, 2_000_000, material.frames)
    most = 3
    one, several = (_play(material, coded, _LOSSY, count).megabytes for count in (1, most))
    further = (several - one) / (most - 1)
    yield Row(
        "memory",
        "memory at 720p (PSS of all processes)",
        f"{_DAEMON_MEGABYTES} MB, and {_STREAM_MEGABYTES} MB more a stream",
        f"{one:.0f} MB with one stream, {further:.0f} MB more for each other",
        one - further <= _DAEMON_MEGABYTES and further <= _STREAM_MEGABYTES,
        {"megabytes_with_one_stream": one, "megabytes_a_stream": further},
    )
