"""libavcodec on damaged packets, given every advantage that a depacketizer could give it."""

from __future__ import annotations

import contextlib
import itertools
from collections.abc import Iterator, Sequence

import av
import numpy as np
from av.video.codeccontext import VideoCodecContext

from rtpmend.bench.scores import Plane
from rtpmend.bench.video import Coded, Sent
from sender.nal_units import KINDS
from wire import rtp
from wire.codecs import H264, H265
from wire.h264 import nal
from wire.h265 import nal as h265

# Its default, and the one other setting that is sometimes better. It conceals nothing in H.265, where the second
# stands for hiding corrupt frames instead.
CONCEALMENTS = ("guess_mvs+deblock", "guess_mvs+deblock+favor_inter")


def _slice_part(payload: bytes, codec: str) -> tuple[bytes, int] | None:
    """The NAL unit header, or none for a later fragment, and where the rest begins. None if it is of no slice."""
    kinds = KINDS[codec]
    size = 1 if codec == H264 else h265.HEADER_BYTES
    if kinds.type_of(payload) in kinds.slices:
        return payload[:size], size
    if kinds.type_of(payload) != (nal.FU_A if codec == H264 else h265.FRAGMENT):
        return None
    flags = payload[size]
    if not flags & nal.FU_START:
        return b"", size + 1
    if codec == H264:
        return bytes([payload[0] & nal.REF_IDC_MASK | flags & nal.TYPE_MASK]), size + 1
    return h265.nal_header(flags & h265.UNSPECIFIED, h265.temporal_id(payload)), size + 1


def _slices(packets: Iterator[Sent], keep_damaged: bool, codec: str) -> list[bytes]:
    """RTP, FU and NAL headers are taken from the packet as it was sent. A fragmented slice is kept up to its gap."""
    slices: list[bytes] = []
    is_open = False
    for _, packet, arrived in packets:
        if arrived is None or (arrived != packet and not keep_damaged):
            is_open = False
            continue
        at = rtp.parse(packet).payload_offset
        if not (part := _slice_part(packet[at:], codec)):
            continue
        header, skipped = part
        if header:
            slices.append(header + arrived[at + skipped :])
            is_open = True
        elif is_open:
            slices[-1] += arrived[at + skipped :]
    return slices


def access_units(coded: Sequence[Coded], packets: Sequence[Sent], keep_damaged: bool) -> list[Coded]:
    """The parameter sets always arrive, as from an SDP."""
    codec = coded[0].codec
    sets = [each for each in coded[0].nals if KINDS[codec].type_of(each) in KINDS[codec].parameter_sets]
    return [
        Coded(coded[index].shown, slices if index else sets + slices)
        for index, group in itertools.groupby(packets, lambda sent: sent.picture)
        if (slices := _slices(group, keep_damaged, codec))
    ]


def annex_b(nals: Sequence[bytes]) -> bytes:
    return nal.START_CODE.join([b"", *nals])


def decode(units: Sequence[Coded], count: int, concealment: str = CONCEALMENTS[0]) -> list[Plane]:
    """`count` frames, each in its right place whenever it came out. Where there is none, the one before stays."""
    decoder = av.CodecContext.create(units[0].codec, "r")
    assert isinstance(decoder, VideoCodecContext)
    decoder.thread_count = 1
    in_order = all(first.shown < second.shown for first, second in itertools.pairwise(units))
    flags = "+output_corrupt+low_delay" if in_order else "+output_corrupt"
    decoder.options = {"flags": flags, "flags2": "+showall", "ec": concealment}
    if units[0].codec == H265 and concealment != CONCEALMENTS[0]:
        decoder.options = {}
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
