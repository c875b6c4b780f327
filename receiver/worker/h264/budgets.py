"""How much work one picture's repair may take. It is counted, not timed, so the same input gives the same frames."""

from __future__ import annotations

from typing import NamedTuple

from receiver.sandbox.messages import Job
from receiver.worker.conceal.scene import LARGE


class Budget(NamedTuple):
    search: int  # the parser's steps, of which a millisecond has about 6000
    trials: int  # macroblocks decoded on trial


_SMALL, _LARGE = Budget(600_000, 12_000), Budget(200_000, 4800)
# A live picture should be out within 33 ms. Decoding and concealing a large one take two thirds of that, or more if it
# has more than the usual bytes.
_LIVE_SMALL, _LIVE_LARGE = Budget(140_000, 12_000), Budget(60_000, 4800)
_USUAL_BYTES, _LEAST_SHARE = 20_000, 0.4


def of(job: Job, macroblocks: int) -> Budget:
    if not job.is_live:
        return _LARGE if macroblocks > LARGE else _SMALL
    size = sum(len(each.data) for each in job.picture.slices)
    share = max(_USUAL_BYTES / max(size, _USUAL_BYTES), _LEAST_SHARE)
    return Budget(*(int(share * whole) for whole in (_LIVE_LARGE if macroblocks > LARGE else _LIVE_SMALL)))
