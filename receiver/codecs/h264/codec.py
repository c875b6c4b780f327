"""H.264 behind the daemon's `Codec` protocol."""

from __future__ import annotations

import copy
from collections.abc import Iterable
from typing import Self

from receiver.codecs.coded import CodedPicture, Unit
from receiver.codecs.h264.assembler import Assembler
from receiver.codecs.h264.depacketizer import Depacketizer
from receiver.codecs.h264.formats import NAME
from receiver.codecs.h264.header_reader import HeaderReader
from receiver.codecs.h264.payloads import INTERLEAVED, PAYLOADS
from receiver.codecs.payload_kind import ADVICE
from receiver.codecs.payloads import PayloadFormat
from receiver.packets.packet import Packet
from wire.h264 import nal


class PacketAssembler:
    """The depacketizer, and after it the assembler of NAL units."""

    def __init__(self, keeps_damaged: bool, is_live: bool) -> None:
        self._depacketizer = Depacketizer(keeps_damaged)
        self._assembler = Assembler(eager=is_live)

    def copy(self) -> Self:
        twin = copy.copy(self)
        twin._depacketizer = self._depacketizer.copy()
        twin._assembler = self._assembler.copy()
        return twin

    def push(self, packet: Packet) -> None:
        for unit in self._depacketizer.push(packet):
            self._assembler.push(unit)

    def push_nal(self, nal: bytes) -> None:
        self._assembler.push(Unit(nal))

    def describe(self, parameter_sets: Iterable[bytes]) -> None:
        self._assembler.describe(parameter_sets)

    def close(self) -> None:
        for unit in self._depacketizer.flush():
            self._assembler.push(unit)
        self._assembler.close()

    def take(self) -> list[CodedPicture]:
        return self._assembler.take()

    @property
    def has_open_picture(self) -> bool:
        return self._assembler.open_picture is not None

    @property
    def open_keyframe(self) -> CodedPicture | None:
        picture = self._assembler.open_picture
        if picture and not picture.flawed and nal.nal_type(picture.slices[0].data) == nal.IDR:
            return picture
        return None

    def why_no_picture(self) -> str | None:
        if self._depacketizer.interleaved_packets:
            return ADVICE[INTERLEAVED]
        if refusal := self._assembler.sets.refusal:
            return str(refusal)
        if self._assembler.partitioned_slices:
            return "the stream uses H.264 data partitioning, which is not supported"
        if self._assembler.unknown_slices:
            return "H.264 slices came, but not their parameter sets (SPS and PPS); give the sender's SDP with --sdp"
        return None


class H264:
    name = NAME
    payloads: PayloadFormat = PAYLOADS

    def assembler(self, *, keeps_damaged: bool, is_live: bool) -> PacketAssembler:
        return PacketAssembler(keeps_damaged, is_live)

    def header_reader(self) -> HeaderReader:
        return HeaderReader()
