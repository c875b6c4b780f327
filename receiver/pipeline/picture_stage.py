"""Ordered packets become pictures, in whichever codec. All its state can be copied, so that healing can go back."""

from __future__ import annotations

from receiver.codecs.codec import Codec
from receiver.codecs.coded import CodedPicture, Unit
from receiver.codecs.known import CODECS
from receiver.codecs.wrapped.byte_stream import ByteStream
from receiver.codecs.wrapped.payloads import ANNEX_B, MPEG_TS
from receiver.codecs.wrapped.transport import TransportStream
from receiver.codecs.wrapped.unwrapper import Unwrapper
from receiver.packets.packet import Packet
from receiver.settings import Conceal, PipelineSettings
from receiver.timing.account import Account
from receiver.timing.orientations import Orientations
from receiver.timing.picture import Picture
from receiver.timing.unnumbered import Unnumbered
from wire.copying import copy_of_fields, shallow_copy


class PictureStage:
    def __init__(self, settings: PipelineSettings, live: bool) -> None:
        self._keeps_damaged = settings.conceal != Conceal.DROP
        self._live = live
        self._described = settings.parameter_sets
        self._program = settings.program
        self._knows_codec = False  # of a byte stream
        self.orientations = Orientations(settings.orientation_extensions)
        self._unwrapper: Unwrapper | None = None
        self._unnumbered = Unnumbered()
        self._take_up(CODECS[0])
        self.account = Account(self.codec.header_reader(), settings.clock_rate)

    def _take_up(self, codec: Codec) -> None:
        self.codec = codec
        self.assembler = codec.assembler(keeps_damaged=self._keeps_damaged, is_live=self._live)
        self.assembler.describe(self._described)

    def copy(self) -> PictureStage:
        twin = shallow_copy(self)
        twin.assembler = self.assembler.copy()
        twin.account = self.account.copy()
        twin.orientations = copy_of_fields(self.orientations)
        if self._unwrapper:
            twin._unwrapper = self._unwrapper.copy()
            twin._unnumbered = self._unnumbered.copy()
        return twin

    @property
    def has_open_picture(self) -> bool:
        """One that silence should end."""
        if self._unwrapper and self._unwrapper.has_open_unit:
            return self._unwrapper.has_ended_unit
        return self.assembler.has_open_picture

    def why_no_picture(self) -> str | None:
        return (self._unwrapper and self._unwrapper.why_no_picture()) or self.assembler.why_no_picture()

    def describe(self, parameter_sets: tuple[bytes, ...]) -> None:
        self._described = parameter_sets
        self.assembler.describe(parameter_sets)

    def restart(self, kind: str, *, is_rtp: bool) -> list[Picture]:
        """For a new source, of a payload format or a wrapping. It may return the last pictures of the one before."""
        is_wrapped = kind in (MPEG_TS, ANNEX_B)
        pictures = self.close() if self._unwrapper or is_wrapped else []
        self._unwrapper = None
        self._unnumbered = Unnumbered()
        self.account.arrival_rate = None
        if not is_wrapped:
            return pictures + self._change_codec(next(each for each in CODECS if each.payloads.name == kind))
        self._knows_codec = False
        if kind == MPEG_TS:
            self._unwrapper = TransportStream(self._program, is_live=self._live, is_numbered=is_rtp)
        else:
            self._unwrapper = ByteStream()
        return pictures

    def _change_codec(self, codec: Codec) -> list[Picture]:
        """Returns the last picture in the codec before."""
        if codec is self.codec:
            return []
        self.assembler.close()
        pictures = self._take()
        self._take_up(codec)
        self.account.change_reader(codec.header_reader())
        return pictures

    def push(self, packet: Packet) -> list[Picture]:
        if self.orientations.extensions and not self._unwrapper:
            self._read_orientation(packet)
        if self._unwrapper:
            units = self._unwrapper.push(packet)
            if not units and (refusal := self._unwrapper.refusal):
                self.account.refusal = refusal
            return self._push_units(units)
        self.assembler.push(packet)
        return self._take()

    def push_run(self, run: list[Packet]) -> tuple[int, list[Picture]]:
        """Takes as many as only add to the open picture, which may be none. Returns how many, as well."""
        if self._unwrapper or self.orientations.extensions or not (count := self.assembler.push_run(run)):
            return 0, []
        return count, self._take()

    def _read_orientation(self, packet: Packet) -> None:
        if packet.restarts:
            self.orientations.restart(packet.timestamp, packet.arrival)
        if not packet.damage:
            self.orientations.read(packet.data, packet.timestamp, packet.arrival)

    def push_nal(self, nal: bytes) -> list[Picture]:
        return self._push_units([Unit(nal)])

    def _push_units(self, units: list[Unit]) -> list[Picture]:
        pictures = []
        for unit in units:
            if unit.data and (codec := self._codec_of(unit.data)) is not self.codec:
                pictures += self._change_codec(codec)
                unit.restarts = unit.carriage is not None
            self.assembler.push_unit(unit)
            ended = self._take()
            self._knows_codec |= self.assembler.has_open_picture or bool(ended)
            pictures += ended
        return pictures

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
        pictures = self._push_units(self._unwrapper.flush()) if self._unwrapper else []
        self.assembler.close()
        return pictures + self._take()

    def _take(self) -> list[Picture]:
        if not (ended := self.assembler.take()):
            return []
        if self.orientations.extensions:
            for coded in ended:
                coded.orientation = self.orientations.of(coded)
        enter = self._enter_unwrapped if self._unwrapper else self.account.enter
        return [picture for coded in ended if (picture := enter(coded))]

    def _enter_unwrapped(self, coded: CodedPicture) -> Picture | None:
        if coded.restarts:
            self._unnumbered = Unnumbered()
        self._unnumbered.complete(coded, self.account.peek)
        self.account.arrival_rate = self._unnumbered.rate
        if picture := self.account.enter(coded):
            self._unnumbered.learn(picture)
        return picture
