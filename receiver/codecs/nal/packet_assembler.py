"""The daemon's `Assembler` protocol, for a codec of NAL units."""

from __future__ import annotations

from collections.abc import Iterable
from typing import Self

from receiver.codecs.coded import CodedPicture, Unit
from receiver.codecs.nal.assembler import Assembler
from receiver.codecs.nal.depacketizer import Depacketizer
from receiver.codecs.nal.syntax import NalSyntax
from receiver.packets.packet import Packet
from wire.copying import shallow_copy


class PacketAssembler:
    """The depacketizer, and after it the assembler of NAL units."""

    def __init__(self, syntax: NalSyntax, keeps_damaged: bool, is_live: bool) -> None:
        self._syntax = syntax
        self._depacketizer = Depacketizer(syntax, keeps_damaged)
        self._assembler = Assembler(syntax, eager=is_live)

    def copy(self) -> Self:
        twin = shallow_copy(self)
        twin._depacketizer = self._depacketizer.copy()
        twin._assembler = self._assembler.copy()
        return twin

    def push(self, packet: Packet) -> None:
        for unit in self._depacketizer.push(packet):
            self._assembler.push(unit)

    def push_run(self, run: list[Packet]) -> int:
        if count := self._depacketizer.add_middle_fragments(run):
            return count
        return self._assembler.add_slices(self._depacketizer.whole_units(run))

    def push_unit(self, unit: Unit) -> None:
        self._assembler.push(unit)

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
        if picture and not picture.flawed and self._syntax.is_keyframe(picture.slices[0].data):
            return picture
        return None

    def why_no_picture(self) -> str | None:
        if self._depacketizer.interleaved_packets:
            return self._syntax.interleaved_advice
        if refusal := self._assembler.sets.refusal:
            return str(refusal)
        if self._assembler.partitioned_slices:
            return "the stream uses H.264 data partitioning, which is not supported"
        if self._assembler.unknown_slices:
            return self._syntax.no_sets_advice
        return None
