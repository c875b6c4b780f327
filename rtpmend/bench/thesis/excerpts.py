"""The bench's material: four-picture streams with two slice groups, and the source of the picture that is scored."""

from __future__ import annotations

import contextlib
import glob
import itertools
import logging
import re
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from pathlib import Path
from random import Random

import numpy as np

from rtpmend.bench import video
from rtpmend.bench.pool import Pool
from rtpmend.bench.scores import Plane
from sender.elementary import read_elementary
from sender.encoder import SLICE_GROUPS, EncoderSettings
from sender.source import Source, read_frames
from wire.errors import InputError
from wire.h264.nal import SLICE, nal_type, split_annex_b
from wire.h264.parameter_sets import ParameterSets
from wire.packetizer import MAX_PACKET_BYTES, Packetizer

log = logging.getLogger(__name__)

PICTURES = 4
SCORED = 2  # the third is damaged and scored
QPS = (16, 20, 24, 28)
EXCERPTS_A_CLIP = 5
QCIF = (176, 144)
MAX_CLIP_FRAMES = 900  # excerpts of a user's clip come from its start, so that a film is not decoded whole
_ROOM = Packetizer(packet_size=MAX_PACKET_BYTES, tagged=False).room
_NAME = re.compile(rf"(?P<clip>.+)\.f(?P<first>\d+)\.qp(?P<qp>\d+)\.(?P<map>{'|'.join(SLICE_GROUPS)})\.264")
_NAME_FORM = "CLIP.fFIRST_FRAME.qpQP.dispersed.264 or .interleaved.264"


@dataclass(frozen=True)
class Excerpt:
    clip: str
    first: int
    qp: int
    map: str
    pictures: list[list[bytes]]
    source: Plane  # I420, of the scored picture

    def __post_init__(self) -> None:
        slices = self.slices if len(self.pictures) == PICTURES else []
        if len(slices) != 2 or max(len(nal) for nals in self.pictures for nal in nals) > _ROOM:
            raise InputError(f"{self}: the bench needs {PICTURES} pictures of two slices, each under 64 kB")

    def __str__(self) -> str:
        return f"{self.clip}.f{self.first:03}.qp{self.qp}.{self.map}"

    @property
    def slices(self) -> list[bytes]:
        return [nal for nal in self.pictures[SCORED] if nal_type(nal) == SLICE]


@dataclass(frozen=True)
class Selection:
    clips: Sequence[str] = ()  # none means all; likewise the QPs
    qps: Sequence[int] = ()
    excerpts: int | None = None  # of each clip

    def takes(self, clip: str) -> bool:
        return not self.clips or any(part in clip for part in self.clips)


def _frames(path: Path, size: tuple[int, int], count: int) -> Iterator[Plane]:
    with contextlib.closing(read_frames(Source(str(path.absolute()), size=size, frames=count))) as frames:
        yield from (np.array(frame.image.to_ndarray(), np.uint8) for frame in frames)


def _source_of(clip: str, folder: Path) -> Path:
    paths = sorted(path for path in folder.glob(f"{glob.escape(clip)}.*") if path.stem == clip)
    if not paths:
        raise InputError(f"{folder} has no clip called {clip}, which the streams were made from")
    return paths[0]


def _read_stream(path: Path) -> tuple[list[list[bytes]], tuple[int, int]]:
    nals = split_annex_b(path.read_bytes())
    sets = ParameterSets(nals)
    pictures = [frame.nals for frame, _ in read_elementary(nals)]
    if not pictures or not sets.pps:
        raise InputError(f"{path}: not an H.264 stream")
    sps = next(iter(sets.sps.values()))
    if sps.width % 16 or sps.height % 16:
        raise InputError(f"{path}: the bench needs a picture of whole macroblocks, not {sps.width}x{sps.height}")
    return pictures, (sps.width, sps.height)


def _read_clip_streams(task: tuple[Path, list[Path]]) -> list[Excerpt]:
    clip, paths = task
    names = [match for path in paths if (match := _NAME.fullmatch(path.name))]
    streams = [_read_stream(path) for path in paths]
    if len(sizes := {size for _, size in streams}) > 1:
        raise InputError(f"the streams of {clip.stem} differ in size")
    wanted = {int(name["first"]) + SCORED for name in names}
    sources = {at: each for at, each in enumerate(_frames(clip, sizes.pop(), max(wanted) + 1)) if at in wanted}
    if len(sources) < len(wanted):
        raise InputError(f"{clip} is too short: a stream was made from its frame {max(wanted)}")
    return [
        Excerpt(clip.stem, first := int(name["first"]), int(name["qp"]), name["map"], pictures, sources[first + SCORED])
        for name, (pictures, _) in zip(names, streams, strict=True)
    ]


def read_excerpts(streams: Path, clips: Path, selection: Selection, pool: Pool) -> list[Excerpt]:
    names = [match for path in sorted(streams.iterdir()) if (match := _NAME.fullmatch(path.name))]
    if not names:
        raise InputError(f"{streams} has no stream named like {_NAME_FORM}")
    tasks = []
    for clip in sorted({name["clip"] for name in names if selection.takes(name["clip"])}):
        own = [
            name for name in names if name["clip"] == clip and int(name["qp"]) in (selection.qps or [int(name["qp"])])
        ]
        if firsts := sorted({int(name["first"]) for name in own})[: selection.excerpts]:
            tasks.append((_source_of(clip, clips), [streams / name[0] for name in own if int(name["first"]) in firsts]))
    if not tasks:
        raise InputError(f"no stream in {streams} matches --clip and --qp")
    return list(itertools.chain.from_iterable(pool.map("reading the streams", _read_clip_streams, tasks)))


def _encode_clip(task: tuple[Path, tuple[int, int], Selection, int]) -> list[Excerpt] | str:
    """Or why the file is of no use."""
    path, size, selection, seed = task
    try:
        frames = list(_frames(path, size, MAX_CLIP_FRAMES))
    except InputError as error:
        return str(error)
    if not (starts := range(len(frames) - PICTURES + 1)):
        return f"{path}: it has fewer than {PICTURES} frames"
    firsts = Random(f"{seed} {path.stem}").sample(starts, min(selection.excerpts or EXCERPTS_A_CLIP, len(starts)))
    excerpts = []
    for first, qp, groups in itertools.product(sorted(firsts), selection.qps or QPS, SLICE_GROUPS):
        settings = EncoderSettings(preset="medium", qp=qp, slice_size=0, slice_groups=groups, x264="ipratio=1:psy=0")
        pictures = [each.nals for each in video.encode(frames[first : first + PICTURES], settings)]
        excerpts.append(Excerpt(path.stem, first, qp, groups, pictures, frames[first + SCORED]))
    return excerpts


def encode_excerpts(clips: Path, size: tuple[int, int], selection: Selection, seed: int, pool: Pool) -> list[Excerpt]:
    paths = [path for path in sorted(clips.iterdir()) if path.is_file() and not path.name.startswith(".")]
    tasks = [(path, size, selection, seed) for path in paths if selection.takes(path.stem)]
    excerpts = []
    for result in pool.map("encoding the clips", _encode_clip, tasks):
        if isinstance(result, str):
            log.warning("left out: %s", result)
        else:
            excerpts += result
    if not excerpts:
        wanted = "video that matches --clip" if selection.clips else "video"
        raise InputError(f"{clips} has no {wanted}")
    return excerpts
