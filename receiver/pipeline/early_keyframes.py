"""Hands a keyframe's slices to the worker as they come, so that little is left to decode after its last packet."""

from __future__ import annotations

from receiver.codecs.coded import CodedPicture
from receiver.pipeline.intake import Intake
from receiver.sandbox.messages import EarlySlices
from receiver.sandbox.supervisor import Supervisor
from wire.h264 import nal

MIN_BYTES = 6000  # decoding fewer early saves less time than the second decoder costs


class EarlyKeyframes:
    def __init__(self, intake: Intake, supervisor: Supervisor) -> None:
        self._intake, self._supervisor = intake, supervisor
        self._picture: CodedPicture | None = None
        self._sent = 0  # of its slices

    @property
    def is_arriving(self) -> bool:
        """Only with the tag: decoded in parts, a picture does not show all the damage that weaker checks miss."""
        picture = self._intake.assembler.open_picture
        if not picture or picture.flawed or nal.nal_type(picture.slices[0].data) != nal.IDR:
            return False
        return self._intake.packets.is_tagged

    def send(self) -> None:
        if not self.is_arriving or not (picture := self._intake.assembler.open_picture):
            return
        if picture is not self._picture:
            self._picture, self._sent = picture, 0
        slices = [each.data for each in picture.slices[self._sent :]]
        is_worth_it = slices and (self._sent or sum(map(len, slices)) >= MIN_BYTES)
        if is_worth_it and self._supervisor.send_early(EarlySlices(self._sent, slices)):
            self._sent += len(slices)
