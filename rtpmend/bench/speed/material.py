"""What the speed benchmark plays: two seconds of video at each size, looped, and its figures' form."""

from __future__ import annotations

from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import NamedTuple

from rtpmend.bench import video
from rtpmend.bench.report.files import Results
from rtpmend.bench.video import Coded, Sent
from sender.encoder import EncoderSettings
from sender.link.settings import LinkSettings
from sender.source import Source
from wire.capture.writer import PcapWriter

LOOP_FRAMES = 2 * video.RATE  # two groups of pictures, since keyframes in a row must differ in idr_pic_id
HD = (1280, 720)
FULL_HD = (1920, 1080)
ULTRA_HD = (3840, 2160)


class Row(NamedTuple):
    name: str  # its key in the JSON file
    what: str
    target: str
    measured: str
    met: bool | None  # None where there is no target
    figures: Results


@dataclass
class Material:
    source: Source
    folder: Path  # for scratch files
    seconds: float  # of each live run, and of video in each timed one
    rounds: int
    streams: list[int]
    seed: int
    _coded: dict[tuple[tuple[int, int], EncoderSettings], list[Coded]] = field(default_factory=dict)

    @property
    def frames(self) -> int:
        return round(self.seconds * video.RATE)

    def coded(self, size: tuple[int, int], bitrate: int, count: int) -> list[Coded]:
        """H.264 with a slice a packet."""
        return self.coded_with(size, EncoderSettings(bitrate=bitrate), count)

    def coded_with(self, size: tuple[int, int], settings: EncoderSettings, count: int) -> list[Coded]:
        if (size, settings) not in self._coded:
            clip = video.read_clip(replace(self.source, size=size, loop=True, frames=LOOP_FRAMES))
            self._coded[size, settings] = video.encode(clip, settings)
        return video.repeated(self._coded[size, settings], count)

    def packets(
        self, coded: list[Coded], link: LinkSettings, tagged: bool, stream: int = 0, rate: int = video.RATE
    ) -> list[Sent]:
        return video.damage(video.packetize(coded, tagged, rate=rate), link, f"{self.seed} {stream}")

    def capture(self, name: str, packets: list[Sent]) -> Path:
        path = self.folder / f"{name}.pcap"
        with path.open("wb") as file:
            writer = PcapWriter(file)
            for sent in packets:
                if sent.arrived is not None:
                    writer.write(sent.datagram)
        return path


def megabits(coded: list[Coded], rate: int = video.RATE) -> float:
    """A second; the encoder stays below its bitrate where the video is easy."""
    return 8e-6 * rate * sum(len(nal) for each in coded for nal in each.nals) / len(coded)
