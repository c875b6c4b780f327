"""Ordered packets become pictures, in whichever codec. All its state can be copied, so that healing can go back."""

from __future__ import annotations

import copy

from receiver.codecs.codec import Codec
from receiver.codecs.known import CODECS
from receiver.packets.packet import Packet
from receiver.settings import Conceal, PipelineSettings
from receiver.timing.account import Account
from receiver.timing.orientations import Orientations
from receiver.timing.picture import Picture


class PictureStage:
    def __init__(self, settings: PipelineSettings, live: bool) -> None:
        self._keeps_damaged = settings.conceal != Conceal.DROP
        self._live = live
        self._described = settings.parameter_sets
        self._knows_codec = False  # of a byte stream
        self.orientations = Orientations(settings.orientation_extensions)
        self._take_up(CODECS[0])
        self.account = Account(self.codec.header_reader())

    def _take_up(self, codec: Codec) -> None:
        self.codec = codec
        self.assembler = codec.assembler(keeps_damaged=self._keeps_damaged, is_live=self._live)
        self.assembler.describe(self._described)

    def copy(self) -> PictureStage:
        twin = copy.copy(self)
        twin.assembler = self.assembler.copy()
        twin.account = self.account.copy()
        twin.orientations = copy.copy(self.orientations)
        return twin

    def describe(self, parameter_sets: tuple[bytes, ...]) -> None:
        self._described = parameter_sets
        self.assembler.describe(parameter_sets)

    def change_codec(self, codec: Codec) -> list[Picture]:
        """Returns the last picture in the codec before."""
        if codec is self.codec:
            return []
        pictures = self.close()
        self._take_up(codec)
        self.account.change_reader(codec.header_reader())
        return pictures

    def push(self, packet: Packet) -> list[Picture]:
        if self.orientations.extensions:
            self._read_orientation(packet)
        self.assembler.push(packet)
        return self._take()

    def _read_orientation(self, packet: Packet) -> None:
        if packet.restarts:
            self.orientations.restart(packet.timestamp, packet.arrival)
        if not packet.damage:
            self.orientations.read(packet.data, packet.timestamp, packet.arrival)

    def push_nal(self, nal: bytes) -> list[Picture]:
        pictures = self.change_codec(self._codec_of(nal))
        self.assembler.push_nal(nal)
        self._knows_codec |= self.assembler.has_open_picture
        return pictures + self._take()

    def _codec_of(self, nal: bytes) -> Codec:
        """In a byte stream. One unit is weak evidence, so once the codec is known only a new sequence changes it."""
        for codec in CODECS:
            if codec.payloads.opens_byte_stream(nal) and codec.payloads.starts_sequence(nal):
                self._knows_codec = True
                return codec
        if self._knows_codec:
            return self.codec
        return next((codec for codec in CODECS if codec.payloads.classify(nal)), self.codec)

    def close(self) -> list[Picture]:
        self.assembler.close()
        return self._take()

    def _take(self) -> list[Picture]:
        if not (ended := self.assembler.take()):
            return []
        if self.orientations.extensions:
            for coded in ended:
                coded.orientation = self.orientations.of(coded)
        return [picture for coded in ended if (picture := self.account.enter(coded))]
