"""Which parameter sets may be out of date, because newer ones may have been lost.

A picture decodes without any error from the wrong sets, for instance at the wrong quantizer, so only the gaps can tell.
Doubt ends when a set comes again. If this sender does not repeat them, it ends at a keyframe with no gap before it.
"""

from __future__ import annotations

from typing import NamedTuple

from receiver.codecs.codec import Header
from receiver.codecs.coded import CodedPicture

MAX_WAIT = 600  # pictures for a repetition, after which the sender is taken to have stopped repeating


class SetDoubts(NamedTuple):
    doubted: frozenset[bytes] = frozenset()
    received: frozenset[bytes] = frozenset()  # from this sender, and still in force
    repeated_at: int | None = None  # the number of the last picture that brought sets, but for the first
    changes_midway: bool = False  # this sender has changed a set where decoding cannot start

    def after(self, number: int, picture: CodedPicture, header: Header | None, may_be_lost: bool) -> SetDoubts:
        """`may_be_lost` says that the gap before the picture may have held sets."""
        if not (may_be_lost or picture.received_sets or picture.restarts or self.doubted):
            return self
        doubted, received, repeated_at, changes_midway = self
        if picture.restarts:  # its sets may be others than those of the sender before
            doubted |= received
            received = frozenset()
            repeated_at = None
            changes_midway = False
        expects_repetition = repeated_at is not None and number - repeated_at <= MAX_WAIT
        if may_be_lost:
            doubted = frozenset(picture.parameter_sets)
        elif header and header.is_keyframe and not picture.restarts and not expects_repetition:
            doubted = frozenset()
        if fresh := frozenset(picture.received_sets):
            if received:
                repeated_at = number
                changes_midway |= header is not None and not header.is_entry and not fresh <= received
            received = (received | fresh).intersection(picture.parameter_sets or fresh)
            doubted -= fresh
        return SetDoubts(doubted, received, repeated_at, changes_midway)
