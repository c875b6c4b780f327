"""Hands a keyframe's slices to the worker as they come, so that little is left to decode after its last packet."""

from __future__ import annotations

from collections.abc import Callable

from receiver.codecs.coded import CodedPicture
from receiver.sandbox.messages import EarlySlices

MIN_BYTES = 6000  # decoding fewer early saves less time than the second decoder costs


class EarlyKeyframes:
    def __init__(self) -> None:
        self._picture: CodedPicture | None = None
        self._sent = 0  # of its slices

    def offer(self, picture: CodedPicture, send: Callable[[EarlySlices], bool]) -> None:
        if picture is not self._picture:
            self._picture = picture
            self._sent = 0
        slices = [each.data for each in picture.slices[self._sent :]]
        is_worth_it = slices and (self._sent or sum(map(len, slices)) >= MIN_BYTES)
        if is_worth_it and send(EarlySlices(self._sent, slices)):
            self._sent += len(slices)
