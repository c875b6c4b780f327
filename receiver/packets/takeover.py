"""The rules by which a candidate takes over from the current source.

It must look like video, and the current source must have fallen silent. The current source under a new payload type
is such a candidate too, until it is clear that this is not FEC. At the end of the input, `now` is `math.inf`.
"""

from __future__ import annotations

import math

from receiver.codecs.formats import FORMATS
from receiver.codecs.wrapped.payloads import MPEG_TS
from receiver.packets.candidate_source import CandidateSource
from receiver.packets.current_source import CurrentSource
from wire import rtp

# Either shows that the current source has stopped.
RESTART_SILENCE = 0.25
RESTART_PICTURES = 3
RIVAL_SILENCE = 2.0  # the same, against a source that has been running beside it


class TakeoverRules:
    def __init__(self, described_types: frozenset[int], is_hurried: bool) -> None:
        self.described_types = described_types  # the video's payload types, by an SDP
        self._is_hurried = is_hurried  # the first source is taken at its first slice, if an SDP vouches for it

    def allow(self, candidate: CandidateSource, current: CurrentSource | None, now: float) -> bool:
        if candidate.is_rewind:
            return True
        if not candidate.packets or not self._is_video(candidate, current, now):
            return False
        if current is None:
            return True
        last_heard = current.last.arrival
        if candidate.is_rival:
            return candidate.packets[-1].arrival - last_heard > RIVAL_SILENCE
        if len(candidate.packets) < 2 and not candidate.survey.has_sequence_start:
            return now == math.inf and candidate.last_arrival >= last_heard and candidate.pictures > 0
        is_silent = now - last_heard > RESTART_SILENCE or candidate.pictures >= RESTART_PICTURES
        return is_silent or current.step_across_outage(candidate.packets[0]) > 0

    def _is_video(self, candidate: CandidateSource, current: CurrentSource | None, now: float) -> bool:
        survey = candidate.survey
        kind = survey.kind()
        has_current_type = current is not None and candidate.payload_type == current.payload_type
        is_described = candidate.payload_type in self.described_types
        is_expected = is_described or (current is not None and has_current_type and candidate.ssrc == current.ssrc)
        if kind not in FORMATS and (kind or not is_expected):
            return False
        if survey.has_sequence_start:
            return True
        if current and not has_current_type and not is_expected:
            return self._has_changed_type(candidate, current, now)
        if self.described_types and not is_described:
            return False
        is_static = candidate.payload_type < rtp.FIRST_DYNAMIC_TYPE and kind != MPEG_TS
        if is_static and not has_current_type and not is_expected:
            return False
        is_vouched_for = self._is_hurried and is_described and current is None
        return survey.has_video and (candidate.is_clear() or is_vouched_for or now == math.inf)

    def _has_changed_type(self, candidate: CandidateSource, current: CurrentSource, now: float) -> bool:
        """FEC may look like video, but does not go on for pictures in a row with no video between."""
        last = candidate.packets[-1]
        has_lasted = candidate.pictures >= RESTART_PICTURES or (
            now == math.inf and not current.is_of_last_picture(last)
        )
        goes_on_counting = current.step_across_outage(last) > 0
        return has_lasted and goes_on_counting and candidate.survey.has_video and not self.described_types
