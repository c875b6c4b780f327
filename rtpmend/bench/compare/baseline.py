"""libavcodec on damaged packets, given every advantage that a depacketizer could give it."""

from __future__ import annotations

import contextlib
import itertools
from collections.abc import Iterator, Sequence

import av
import numpy as np

from rtpmend.bench.scores import Plane
from rtpmend.bench.video import Coded, Sent
from wire import rtp
from wire.h264 import nal

# Its default, and the one other setting that is sometimes better.
CONCEALMENTS = ("guess_mvs+deblock", "guess_mvs+deblock+favor_inter")


def _slices(packets: Iterator[Sent], keep_damaged: bool) -> list[bytes]:
    """RTP, FU and NAL headers are taken from the packet as it was sent. A fragmented slice is kept up to its gap."""
    slices: list[bytes] = []
    is_open = False
    for _, packet, arrived in packets:
        if arrived is None or (arrived != packet and not keep_damaged):
            is_open = False
            continue
        at = rtp.parse(packet).payload_offset
        kind = packet[at] & nal.TYPE_MASK
        if kind in (nal.SLICE, nal.IDR):
            slices.append(packet[at : at + 1] + arrived[at + 1 :])
        elif kind == nal.FU_A and packet[at + 1] & nal.FU_START:
            slices.append(bytes([packet[at] & nal.REF_IDC_MASK | packet[at + 1] & nal.TYPE_MASK]) + arrived[at + 2 :])
            is_open = True
        elif kind == nal.FU_A and is_open:
            slices[-1] += arrived[at + 2 :]
    return slices


def access_units(coded: Sequence[Coded], packets: Sequence[Sent], keep_damaged: bool) -> list[Coded]:
    """The parameter sets always arrive, as from an SDP."""
    sets = [each for each in coded[0].nals if nal.nal_type(each) in (nal.SPS, nal.PPS)]
    return [
        Coded(coded[index].shown, slices if index else sets + slices)
        for index, group in itertools.groupby(packets, lambda sent: sent.picture)
        if (slices := _slices(group, keep_damaged))
    ]


def annex_b(nals: Sequence[bytes]) -> bytes:
    return nal.START_CODE.join([b"", *nals])


def decode(units: Sequence[Coded], count: int, concealment: str = CONCEALMENTS[0]) -> list[Plane]:
    """`count` frames, each in its right place whenever it came out. Where there is none, the one before stays."""
    decoder = av.CodecContext.create("h264", "r")
    decoder.thread_count = 1
    in_order = all(first.shown < second.shown for first, second in itertools.pairwise(units))
    flags = "+output_corrupt+low_delay" if in_order else "+output_corrupt"
    decoder.options = {"flags": flags, "flags2": "+showall", "ec": concealment}
    decoded: dict[int | None, Plane] = {}
    size = None
    for unit in [*units, None]:
        packet = av.Packet(annex_b(unit.nals)) if unit else None
        if unit and packet:
            packet.pts = unit.shown
        with contextlib.suppress(av.FFmpegError):
            for frame in decoder.decode(packet):
                if (size := size or (frame.width, frame.height)) == (frame.width, frame.height):
                    decoded[frame.pts] = np.array(frame.to_ndarray(), np.uint8)
    frames = [decoded[0]]
    for index in range(1, count):
        frames.append(decoded.get(index, frames[-1]))
    return frames
