"""A coded picture, with all that can be known of it without decoding it."""

from __future__ import annotations

from dataclasses import dataclass

from receiver.codecs.codec import Format, Header, Prediction
from receiver.codecs.coded import CodedPicture, Loss
from receiver.timing.cadence import Cadence
from wire import rtp


@dataclass(slots=True)
class Picture:
    number: int  # in decoding order
    coded: CodedPicture
    format: Format
    header: Header | None  # if `coded` is not identified, this is only what a damaged header claims
    loss: Loss  # just before it
    prediction: Prediction
    has_doubtful_sets: bool  # newer parameter sets than those that it uses may have been lost
    cadence: Cadence  # its sender's, which goes on learning
    epoch: int  # see `Cadence.epoch`
    damaged_packets: int = 0  # those to be counted with it, once it is known whether they were repaired


def elapsed_ticks(earlier: Picture, later: Picture) -> int | None:
    """None if the sender's clock has jumped in between."""
    start, end = earlier.coded.timestamp, later.coded.timestamp
    if start is None or end is None or earlier.epoch != later.epoch:
        return None
    return rtp.signed_distance(end, start, rtp.TIMESTAMP_MODULUS)
