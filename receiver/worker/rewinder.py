"""Takes a decoder back to an earlier picture, so that pictures can be decoded again with packets that came late.

The quick way is the decoder's own checkpoint. Where it has none to offer, the pictures from the last keyframe are
decoded again, which is always exact. Neither needs anything that the sandbox would have to allow.
"""

from __future__ import annotations

import time
from typing import NamedTuple

from receiver.sandbox.messages import EarlySlices, Job, Reply, Status, Trait
from receiver.worker.decoder import Decoder

# Since the keyframe; beyond these the pictures are no longer kept.
MAX_PICTURES = 600
MAX_BYTES = 16 << 20
MAX_LIVE_SECONDS = 0.25  # of decoding, for which new frames would wait


class _Since(NamedTuple):
    """The pictures since a keyframe, newest first. Checkpoints share what they have in common."""

    job: Job
    order: int
    earlier: _Since | None
    pictures: int
    size: int
    seconds: float

    def oldest_first(self) -> list[_Since]:
        chain = [self]
        while earlier := chain[-1].earlier:
            chain.append(earlier)
        return chain[::-1]


class _Checkpoint(NamedTuple):
    state: object | None  # the decoder's own
    since_keyframe: _Since | None
    order_offset: int


class Rewinder:
    def __init__(self, decoder: Decoder) -> None:
        self._decoder = decoder
        self._checkpoints: dict[int, _Checkpoint] = {}  # by the number of the picture after each
        self._since_keyframe: _Since | None = None
        self._order_offset = 0  # keeps a picture's order as it was, when its keyframe is decoded again

    def look_ahead(self, jobs: list[Job]) -> None:
        self._decoder.look_ahead(jobs)

    def start_early(self, early: EarlySlices) -> None:
        self._decoder.start_early(early)

    def run(self, job: Job) -> Reply:
        is_exact = True
        going_back = 0.0
        if job.rewinds or not self._decoder.can_decode_exactly(job):
            started = time.perf_counter()
            is_exact = self._go_back(job)
            going_back = time.perf_counter() - started
        traits = 0 if is_exact else Trait.MADE_UP_REFERENCES
        if (job.checkpoints or self._checkpoints) and self._keep_checkpoints(job):
            traits |= Trait.CHECKPOINT_KEPT
        reply = self._decoder.run(job)
        if traits or self._order_offset:
            reply = reply._replace(traits=reply.traits | traits, order=reply.order + self._order_offset)
        if reply.status == Status.DECODED:
            self._remember(job, reply)
        # The daemon's budget for healing must know of it: from a keyframe, it is most of the work.
        return reply._replace(decode_seconds=reply.decode_seconds + going_back) if going_back else reply

    def _go_back(self, job: Job) -> bool:
        """Returns whether the references are then what they were."""
        is_exact = self._rewind(job) if job.rewinds else True
        return is_exact if self._decoder.can_decode_exactly(job) else self._decode_from_keyframe(job)

    def _rewind(self, job: Job) -> bool:
        if (checkpoint := self._checkpoints.get(job.picture_number)) is None:
            self._since_keyframe = None
            return False
        self._since_keyframe = checkpoint.since_keyframe
        if checkpoint.state is not None and self._decoder.restore(checkpoint.state, job):
            self._order_offset = checkpoint.order_offset
            return True
        return self._decode_from_keyframe(job)

    def _decode_from_keyframe(self, job: Job) -> bool:
        if self._since_keyframe is None:
            return False
        for each in self._since_keyframe.oldest_first():
            reply = self._decoder.run(each.job._replace(slots=job.slots[:1], seed=None))
            self._order_offset = each.order - reply.order
        return True

    def _keep_checkpoints(self, job: Job) -> bool:
        """Returns whether there is one before this picture."""
        self._checkpoints = {number: each for number, each in self._checkpoints.items() if number in job.checkpoints}
        if job.picture_number not in job.checkpoints:
            return False
        if not (job.rewinds and job.picture_number in self._checkpoints):
            self._checkpoints[job.picture_number] = _Checkpoint(
                state=self._decoder.checkpoint(), since_keyframe=self._since_keyframe, order_offset=self._order_offset
            )
        checkpoint = self._checkpoints[job.picture_number]
        return checkpoint.state is not None or checkpoint.since_keyframe is not None

    def _remember(self, job: Job, reply: Reply) -> None:
        size = job.picture.size
        seconds = reply.decode_seconds + reply.repair_seconds + reply.conceal_seconds
        if reply.traits & Trait.KEYFRAME:
            self._since_keyframe = _Since(job, reply.order, None, 1, size, seconds)
        elif earlier := self._since_keyframe:
            since = _Since(
                job=job,
                order=reply.order,
                earlier=earlier,
                pictures=earlier.pictures + 1,
                size=earlier.size + size,
                seconds=earlier.seconds + seconds,
            )
            is_too_slow = job.is_live and since.seconds > MAX_LIVE_SECONDS
            self._since_keyframe = (
                None if is_too_slow or since.pictures > MAX_PICTURES or since.size > MAX_BYTES else since
            )
