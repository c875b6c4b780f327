"""What would have helped. Each piece states a fact of this run, and the change that follows from it."""

from __future__ import annotations

import math
import statistics
from collections import Counter
from collections.abc import Iterator
from typing import NamedTuple

from receiver.diagnosis.incident import Kind
from receiver.diagnosis.tallies import Tallies
from receiver.journal import Way
from receiver.words import counted, length_of, percent

_LONG_DAMAGE_SECONDS = 0.5
_LONG_INTERVAL_SECONDS = 1.5  # between keyframes
_SHORT_WAIT_SECONDS = 0.5  # a longer `--latency` costs more than it is worth
_PLURALS = {Way.RESENT: "Resends", Way.REBUILT: "Rebuilt packets", Way.REORDERED: "Overtaken packets"}


class Setup(NamedTuple):
    """The settings that advice may ask to change, and their limits."""

    latency: float
    heal: float
    max_heal: float
    playout: float
    max_playout: float
    asks_for_resends: bool
    asks_for_keyframes: bool


class Advice(NamedTuple):
    topic: str
    finding: str
    remedy: str  # flags and commands are between backticks


def _flag_time(seconds: float) -> str:
    """Rounded up, as a flag takes it."""
    return f"{math.ceil(seconds * 100) * 10}ms" if seconds <= 0.99 else f"{math.ceil(seconds * 10) / 10:g}s"


def advise(tallies: Tallies, counts: Counter[Kind], setup: Setup) -> list[Advice]:
    return [
        *_keyframes(tallies, setup),
        *_too_late(tallies, setup),
        *_after_their_turn(tallies, setup),
        *_loss(tallies, setup),
        *_resends(tallies, setup),
        *_flipped_bits(tallies),
        *_stalls(tallies, setup),
        *_interruptions(tallies, counts),
    ]


def _keyframes(tallies: Tallies, setup: Setup) -> Iterator[Advice]:
    longest = max(tallies.damage_seconds, default=0.0)
    if longest < _LONG_DAMAGE_SECONDS:
        return
    what = "Refreshes" if tallies.has_refresh else "Keyframes"
    interval = statistics.median(tallies.keyframe_intervals) if tallies.keyframe_intervals else None
    if interval is None and longest >= _LONG_INTERVAL_SECONDS:
        finding = f"No further keyframe came, so damage stayed for up to {length_of(longest)}."
    elif interval is not None and interval >= _LONG_INTERVAL_SECONDS:
        finding = f"{what} are {length_of(interval)} apart, and damage stayed for up to {length_of(longest)}."
    else:
        return
    remedy = "Have the encoder make one every second"
    if setup.asks_for_keyframes:
        remedy += ", or have it answer the keyframe requests that it gets."
    else:
        remedy += ", or receive with `--feedback pli` from a sender that answers keyframe requests."
    yield Advice(topic="keyframes", finding=finding, remedy=remedy)


def _too_late(tallies: Tallies, setup: Setup) -> Iterator[Advice]:
    for way, waits in tallies.vain_waits.items():
        if not waits:
            continue
        late = length_of(max(statistics.median(waits) - setup.heal, 0.0))
        finding = (
            f"{_PLURALS[way]} come {late} too late: {len(waits):,} came after the {length_of(setup.heal)} to heal."
        )
        if not setup.heal:
            finding = f"{_PLURALS[way]} were not used after their turn, since healing is off: {len(waits):,} came so."
        if max(waits) <= setup.max_heal:
            remedy = f"`--heal {_flag_time(max(waits))}` would have used them all."
        else:
            remedy = "That is more than `--heal` can wait. Lower the bitrate, so that the link's queue stays short."
        yield Advice(topic="heal", finding=finding, remedy=remedy)


def _after_their_turn(tallies: Tallies, setup: Setup) -> Iterator[Advice]:
    waits = [wait for each in tallies.healing_waits.values() for wait in each]
    if waits and setup.latency < max(waits) <= _SHORT_WAIT_SECONDS:
        finding = f"{counted(len(waits), 'packet')} came after the wait for them had ended, but within "
        remedy = f"`--latency {_flag_time(max(waits))}` would have hidden that, at the price of a pause at each gap."
        yield Advice(topic="latency", finding=f"{finding}{length_of(max(waits))}.", remedy=remedy)


def _loss(tallies: Tallies, setup: Setup) -> Iterator[Advice]:
    if not tallies.unmended_packets or not (coverage := tallies.fec_trial.least_share(setup.heal or setup.latency)):
        return
    finding = f"{percent(coverage.lost / coverage.packets)} of the packets were lost or damaged"
    finding += ", outages aside" * bool(tallies.seconds[Kind.OUTAGE])
    finding += f", and {counted(tallies.unmended_packets, 'packet')} could not be made good."
    which = f"this from {length_of(coverage.since)} on" if coverage.since > 1 else "this"
    which += ", but for the last second" * coverage.omits_end
    if coverage.rebuilt < coverage.lost:
        covered = percent(coverage.rebuilt / coverage.lost)
        remedy = f"The losses are too dense for FEC alone: {coverage.share:.0%} would have covered about {covered}."
    elif coverage.share <= tallies.fec_share:
        remedy = f"The {percent(tallies.fec_share)} of repair packets that came were not enough: raise `--fec`."
    else:
        remedy = (
            f"{coverage.share:.0%} FEC would have covered {which}: run `rtpmend protect --fec {coverage.share:.0%}`"
        )
        remedy += " beside the sender."
    yield Advice(topic="fec", finding=finding, remedy=remedy)


def _resends(tallies: Tallies, setup: Setup) -> Iterator[Advice]:
    if not tallies.unmended_packets or tallies.found[Way.RESENT]:
        return
    if setup.asks_for_resends:
        finding = "Resends were asked for, and none came."
        remedy = "Check that feedback reaches the sender (`--feedback-to`), or run `rtpmend protect` beside it."
    else:
        finding = "No lost packet was seen to be resent."
        remedy = (
            "If the link has a way back, receive with `--feedback nack`, and run `rtpmend protect` beside a sender"
            " that cannot resend. That costs only about as much as is lost."
        )
    yield Advice(topic="resends", finding=finding, remedy=remedy)


def _flipped_bits(tallies: Tallies) -> Iterator[Advice]:
    damaged = sum(each.damaged for each in tallies.series.steps)
    if damaged and tallies.harmful[Kind.DAMAGE] and not tallies.repaired_packets:
        finding = f"{counted(damaged, 'packet')} came with flipped bits, and none was put right."
        remedy = (
            "The tag that `rtpmend protect` adds locates a few flips in a packet. For H.264, try `--repair search`."
        )
        yield Advice(topic="tag", finding=finding, remedy=remedy)


def _stalls(tallies: Tallies, setup: Setup) -> Iterator[Advice]:
    stalls = tallies.seconds[Kind.STALL]
    if not stalls or max(stalls) <= setup.playout:
        return
    finding = f"The packets were held up {_times(len(stalls))}, for up to {length_of(max(stalls))}."
    remedy = "Look for a full queue or a busy sender, as when the bitrate is more than the link carries."
    if max(stalls) <= setup.max_playout:
        remedy += f" `--playout {_flag_time(max(stalls))}` would have hidden it, at the price of as much delay."
    yield Advice(topic="stalls", finding=finding, remedy=remedy)


def _times(count: int) -> str:
    return "once" if count == 1 else f"{count:,} times"


def _interruptions(tallies: Tallies, counts: Counter[Kind]) -> Iterator[Advice]:
    if count := counts[Kind.OUTAGE]:
        finding = f"Nothing came {_times(count)}, for up to {length_of(max(tallies.seconds[Kind.OUTAGE]))}."
        remedy = "Repair packets cannot bridge that. Look at the link and the sender at those times."
        yield Advice(topic="outages", finding=finding, remedy=remedy)
    if count := counts[Kind.RESTART] - tallies.decoder_restarts:
        finding = f"The sender started again {_times(count)}."
        remedy = "If that was not meant, look at its power and its log at those times."
        yield Advice(topic="restarts", finding=finding, remedy=remedy)
    if count := counts[Kind.OVERLOAD]:
        finding = f"The receiver fell behind {_times(count)}."
        remedy = "Give it more processor time or fewer streams, or lower the stream's size or frame rate."
        yield Advice(topic="overload", finding=finding, remedy=remedy)
