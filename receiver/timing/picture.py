"""A coded picture, with all that can be known of it without decoding it."""

from __future__ import annotations

from dataclasses import dataclass

from receiver.clock import Timing
from receiver.codecs.codec import Format, Header, Prediction
from receiver.codecs.coded import CodedPicture, Loss
from receiver.timing.cadence import Cadence
from wire import rtp


@dataclass(slots=True)
class Picture:
    number: int  # in decoding order
    sender: int  # counts restarts, across which sequence numbers do not compare
    coded: CodedPicture
    format: Format
    header: Header | None  # if `coded` is not identified, this is only what a damaged header claims
    loss: Loss  # just before it
    prediction: Prediction
    has_doubtful_sets: bool  # newer parameter sets than those that it uses may have been lost
    cadence: Cadence  # its sender's, which goes on learning
    epoch: int  # see `Cadence.epoch`
    may_change: bool = False  # a packet for it, or for the gap before it, may yet come
    damaged_packets: int = 0  # those to be counted with it, once it is known whether they were repaired
    timing: Timing | None = None  # None in a file that has no timestamps


def is_same(first: Picture, second: Picture | None) -> bool:
    """Whether they are versions of one picture, made from some of the same packets."""
    if second is None or first.sender != second.sender:
        return False
    if first.coded.last_seq < second.coded.first_seq or second.coded.last_seq < first.coded.first_seq:
        return False
    if not (first.header and second.header and first.coded.is_identified and second.coded.is_identified):
        return True
    # One packet can hold slices of two pictures.
    period = first.header.order_period
    same_order = not period or (first.header.order - second.header.order) % period == 0
    same_kind = first.header.is_reference == second.header.is_reference
    return same_order and same_kind and first.header.frame_num == second.header.frame_num


def elapsed_ticks(earlier: Picture, later: Picture) -> int | None:
    """None if the sender's clock has jumped in between."""
    start, end = earlier.coded.timestamp, later.coded.timestamp
    if start is None or end is None or earlier.epoch != later.epoch:
        return None
    return rtp.signed_distance(end, start, rtp.TIMESTAMP_MODULUS)


def is_flawless(picture: Picture) -> bool:
    """By what the link says. A byte stream, which has no timestamps, says nothing."""
    coded, header = picture.coded, picture.header
    if not coded.is_whole or coded.timestamp is None or header is None or picture.has_doubtful_sets:
        return False
    if picture.may_change or coded.needs_proof or (coded.flawed and has_flips(picture)):
        return False
    return not picture.loss.at_most and not picture.damaged_packets and not header.lacks_field


def has_flips(picture: Picture) -> bool:
    return any(each.spans or each.repaired for each in picture.coded.slices)
