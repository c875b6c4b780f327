"""Tells the formats that can be played from what is often mistaken for them, by a run of RTP payloads alone."""

from __future__ import annotations

from collections import Counter

from receiver.codecs import foreign
from receiver.codecs.formats import FORMAT_NAMES, FORMATS
from receiver.codecs.payloads import PayloadFormat
from receiver.codecs.wrapped.payloads import MPEG_TS

SRTP = "SRTP"
ADVICE = {
    **{name: f"the video is {name}; set the sender to {FORMAT_NAMES}" for name in foreign.NAMES},
    SRTP: "the payload looks encrypted (SRTP) or is not video; only plain RTP can be mended",
    **{variant: advice for each in FORMATS.values() for variant, advice in each.variants.items()},
}

_MAJORITY = 0.7  # random bytes pass for video about one time in eight
_BESIDE_A_SEQUENCE_START = 0.25  # the share that will do once a valid parameter set has come
_VARIANT_SHARE = 0.3
_MIN_RANDOM_PAYLOADS = 16
_MIN_RANDOM_FIRST_BYTES = 12
# So many units of one format in a row show that a source has changed to it: after a sequence start, and without one.
_RUN_AFTER_A_START = 2
_RUN_WITHOUT_A_START = 32


def classify(payload: bytes) -> str | None:
    """What one payload looks like: the name of a format or of its variant, one of this module's names, or None."""
    for each in FORMATS.values():
        if kind := each.classify(payload):
            return kind
    return None


def sequence_started(payload: bytes) -> PayloadFormat | None:
    """The format of which this payload starts a sequence."""
    for each in FORMATS.values():
        if each.starts_sequence(payload):
            return each if each.name == classify(payload) or classify(payload) != MPEG_TS else None
    return None


def changes_format(payload: bytes, current: PayloadFormat) -> bool:
    """Whether it starts a sequence of another format, and can be nothing of the current one."""
    for each in FORMATS.values():
        if each is not current and each.starts_sequence(payload):
            return not current.classify(payload)
    return False


class _Tally:
    def __init__(self) -> None:
        self.payloads = 0
        self.units = 0  # payloads but for those that continue a fragmented unit
        self.votes: Counter[str | None] = Counter()
        self.first_bytes: set[int] = set()
        self.started: PayloadFormat | None = None
        self.has_video = False
        self._foreign = foreign.ForeignSurvey()

    def add(self, payload: bytes, kind: str | None, started: PayloadFormat | None) -> None:
        self.payloads += 1
        self.votes[kind] += 1
        self.first_bytes.add(payload[0])
        self.started = started or self.started
        if not self.started:
            self._foreign.add(payload)
        own = FORMATS.get(kind or "")
        if not (own and own.continues(own.header(payload))):
            self.units += 1
        self.has_video = self.has_video or any(each.carries_video(payload) for each in FORMATS.values())

    def kind(self) -> str | None:
        votes = self.votes
        if self._foreign.name and not self.started:
            return self._foreign.name
        needed = max(1.0, _MAJORITY * self.payloads)
        for each in FORMATS.values():
            if votes[each.name] + sum(votes[variant] for variant in each.variants) >= needed:
                # A variant may differ only in a unit's first fragment, so its own votes may be few.
                variants = (variant for variant in each.variants if votes[variant] > _VARIANT_SHARE * self.units)
                return next(variants, each.name)
        looks_random = self.payloads >= _MIN_RANDOM_PAYLOADS and len(self.first_bytes) >= _MIN_RANDOM_FIRST_BYTES
        if self.started and (not looks_random or votes[self.started.name] >= _BESIDE_A_SEQUENCE_START * self.payloads):
            return self.started.name
        return SRTP if looks_random else None


class PayloadSurvey:
    """One source's payloads. When the source changes to a format that can be played, what came before is forgotten."""

    def __init__(self) -> None:
        self._all = _Tally()
        self._run: _Tally | None = None  # the latest payloads, as far back as they are of `_run_kind`
        self._run_kind: str | None = None

    @property
    def payloads(self) -> int:
        return self._all.payloads

    @property
    def has_sequence_start(self) -> bool:
        return self._all.started is not None

    @property
    def has_video(self) -> bool:
        return self._all.has_video

    def add(self, payload: bytes) -> bool:
        """True if the source has just proved to have changed: `payloads` now counts from the change."""
        if not payload:
            return False
        kind = classify(payload)
        started = sequence_started(payload)
        is_known = self._all.payloads < _MIN_RANDOM_PAYLOADS or (kind in FORMATS and self.kind() == kind)
        self._all.add(payload, kind, started)
        if kind not in FORMATS or (is_known and not self._run):
            self._run = None
            return False
        if not self._run or kind != self._run_kind:
            self._run = _Tally()
            self._run_kind = kind
        self._run.add(payload, kind, started)
        needed = _RUN_AFTER_A_START if self._run.started else _RUN_WITHOUT_A_START
        if self._run.units < needed and not (started and self.kind() == kind):
            return False
        self._all = self._run
        self._run = None
        return True

    def kind(self) -> str | None:
        """As for `classify`, or another key of ADVICE; None while nothing is clear."""
        return self._all.kind()

    def refused_kind(self, payload_type: int) -> str | None:
        """A key of ADVICE, if it is known to be something that cannot be played."""
        if (kind := self.kind()) in FORMATS and self.has_sequence_start:
            return None
        return foreign.STATIC_TYPES.get(payload_type) or (kind if kind in ADVICE else None)

    def format(self) -> PayloadFormat | None:
        return FORMATS.get(self.kind() or "")
