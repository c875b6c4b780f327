"""Leaves flawless pictures undecoded while nobody needs their pixels, and catches up when somebody does.

Such a picture still goes through `Decoding`, as if a worker had answered, and so is counted, ordered and timed as ever.
Its frame is blank. The pictures since the last place where decoding can start are kept; to catch up, the worker is
given those, and any that are still to be shown get their pixels after all.
"""

from __future__ import annotations

import functools
import math
import weakref
from collections import deque
from collections.abc import Callable
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from receiver.frame import Frame, MacroblockSource, shared_array, worst_source
from receiver.layout import Layout, blank_planes
from receiver.pipeline.decoding import Decoding
from receiver.sandbox.messages import Reply, Status, Trait
from receiver.sandbox.task import Task
from receiver.stats import Stats
from receiver.timing.decoded import Buffer, Pixels
from receiver.timing.picture import Picture, has_flips, is_flawless

# Twenty seconds, the longest that cameras usually leave between keyframes. Beyond either, all is decoded as it comes.
MAX_KEPT_PICTURES = 600
MAX_KEPT_BYTES = 32 << 20
MAX_HELD_UP_PICTURES = 256  # behind a catch-up
AWAKE_AFTER_FLIPS = 900  # pictures; where bits flip, some flips escape the checksum, and only decoding finds those
_QUEUED_REPLAYS = 16
_ORDER_STEP = 2


@functools.lru_cache(maxsize=8)
def _all_intact(layout: Layout) -> NDArray[np.uint8]:
    return shared_array(np.full((layout.rows, layout.columns), MacroblockSource.INTACT, np.uint8))


class _LateBuffer:
    """Blank until its picture is decoded after all."""

    def __init__(self, layout: Layout) -> None:
        self.layout = layout
        self.planes = blank_planes(layout)
        self.samples: NDArray[Any] | None = None
        self.macroblocks = _all_intact(layout)


def with_pixels(frame: Frame, buffer: Buffer) -> Frame:
    """A frame that came blank, with whatever its buffer holds by now."""
    return replace(frame, planes=buffer.layout.cropped(buffer.planes))


class _Kept(NamedTuple):
    picture: Picture
    size: int  # bytes
    order: int  # as it was given to `Decoding`
    start: int  # the number of the picture from which decoding makes this one exact
    buffer: weakref.ref[_LateBuffer]


class LazyDecoding:
    """A supervisor's task queue, in front of `decoding`."""

    def __init__(
        self,
        decoding: Decoding,
        stats: Stats,
        needs_pixels: Callable[[], bool],
        on_caught_up: Callable[[], None] = lambda: None,
    ) -> None:
        self._needs_pixels = needs_pixels
        self._on_caught_up = on_caught_up
        self.waiting = decoding.waiting
        self._decoding = decoding
        self._stats = stats
        self._kept: deque[_Kept] = deque()
        self._kept_bytes = 0
        self._in_use: deque[_Kept] = deque()  # from the oldest whose buffer somebody still holds
        self._start = 0
        self._refresh = 0  # where the latest complete refresh began
        self._has_skipped = False  # pictures, between the worker's last and the first that is kept
        self._too_far_from: int | None = None  # a start since which too much has come to keep
        self._awake_for = 0  # pictures
        self._in_worker: Picture | None = None  # the latest that was queued, until it is answered
        self._replaying: deque[_Kept] = deque()  # queued for the worker
        self._held_up: list[Picture] = []
        self._lacks_references = True  # the worker's are not what the headers say
        # The worker's order counts and those worked out here must continue each other.
        self._order_offset = 0
        self._reply_offset = 0
        self._highest_order = 0

    @property
    def is_asleep(self) -> bool:
        return bool(self._kept or self._replaying)

    @property
    def waits_for_worker(self) -> bool:
        """Nothing more can be left undecoded until the worker has answered everything."""
        return bool(self._replaying) or (self._in_worker is not None and self._may_sleep())

    def _may_sleep(self) -> bool:
        if self._awake_for or self._too_far_from == self._start or self._decoding.may_heal:
            return False
        return not self._needs_pixels()

    def add(self, pictures: list[Picture], now: float) -> None:
        if not self._replaying:
            self._route(pictures, now)
            return
        self._held_up += pictures
        if len(self._held_up) > MAX_HELD_UP_PICTURES:
            self._give_up_catching_up(now)

    def revise(self, first: int, pictures: list[Picture], now: float) -> None:
        """As for `Decoding`. No picture that may change is left blank, but it may be held up."""
        if not self._held_up:
            self._decoding.revise(first, pictures)
            self._decoding.heal(now)
            return
        void = [each for each in self._held_up if each.number >= first]
        self._stats.packets["damaged"] += sum(each.damaged_packets for each in void)
        self._held_up = [each for each in self._held_up if each.number < first] + pictures

    def _route(self, pictures: list[Picture], now: float) -> None:
        for at, picture in enumerate(pictures):
            if self._in_worker or not is_flawless(picture) or not self._may_sleep():
                self._decode(pictures[at:], now)
                return
            self._follow(picture)
            self._leave_blank(picture, now)

    def _decode(self, pictures: list[Picture], now: float) -> None:
        if self.wake():
            self._held_up += pictures
            return
        for picture in pictures:
            self._follow(picture)
        self._in_worker = pictures[-1]
        self._decoding.add(pictures, now)
        self.waiting[-len(pictures)].breaks_trust |= self._lacks_references
        self._lacks_references = False

    def _follow(self, picture: Picture) -> None:
        self._awake_for = max(self._awake_for - 1, 0)
        if not is_flawless(picture):
            until_shown = 2 * picture.format.most_reorder_depth + 2  # it, and the frames that stand for lost ones
            awake_for = AWAKE_AFTER_FLIPS if has_flips(picture) else until_shown
            self._awake_for = max(self._awake_for, awake_for)
        refresh = picture.prediction.refreshed_from or 0
        if picture.header and picture.header.is_keyframe:
            self._start = self._refresh = picture.number
        elif refresh > self._refresh:
            # x264's gradual refresh leaks a little of what was there before, which a second round all but clears.
            self._start = refresh if refresh == picture.number else self._refresh
            self._refresh = refresh

    def _leave_blank(self, picture: Picture, now: float) -> None:
        header = picture.header
        assert header is not None
        traits = Trait.BIDIRECTIONAL if header.is_bidirectional else 0
        order = header.order + self._order_offset
        if header.resets_order:
            traits |= Trait.RESETS_ORDER
            order = self._highest_order + _ORDER_STEP
        if header.is_keyframe:
            traits |= Trait.KEYFRAME
        self._note_order(picture, order)
        buffer = _LateBuffer(picture.format.layout)
        self._keep(picture, order, buffer)
        task = Task(picture=picture, loss=picture.loss, submitted=now, breaks_trust=self._lacks_references)
        self._lacks_references = False
        reply = Reply(number=0, status=Status.DECODED, traits=traits, order=order)
        self._decoding.accept(task, reply, Pixels(buffer, buffer.macroblocks, MacroblockSource.INTACT))

    def _note_order(self, picture: Picture, order: int) -> None:
        self._highest_order = max(self._highest_order, order)
        if header := picture.header:
            is_recounted = header.resets_order and not header.is_keyframe  # it is 0 for those that follow
            self._order_offset = order if is_recounted else order - header.order

    def _keep(self, picture: Picture, order: int, buffer: _LateBuffer) -> None:
        size = picture.coded.size
        is_leading = (picture.prediction.refreshed_from or self._refresh) < self._refresh
        # The picture that opens a group is shown after its leading pictures, which need the group before.
        opens_group = picture.number == self._start and not (picture.header and picture.header.resets_order)
        start = 0 if is_leading or opens_group else self._start
        kept = _Kept(picture=picture, size=size, order=order, start=start, buffer=weakref.ref(buffer))
        self._kept.append(kept)
        self._kept_bytes += size
        self._in_use.append(kept)
        while self._in_use[0].buffer() is None:
            self._in_use.popleft()
        while self._kept[0].picture.number < self._in_use[0].start:
            self._kept_bytes -= self._kept.popleft().size
            self._has_skipped = True
        if len(self._kept) >= MAX_KEPT_PICTURES or self._kept_bytes >= MAX_KEPT_BYTES:
            self._too_far_from = self._start

    def wake(self) -> bool:
        """Returns whether there is catching up to do."""
        while self._kept and len(self._replaying) < _QUEUED_REPLAYS:
            kept = self._kept.popleft()
            self._kept_bytes -= kept.size
            is_keyframe = bool(kept.picture.header and kept.picture.header.is_keyframe)
            task = Task(picture=kept.picture, loss=kept.picture.loss, submitted=math.inf)  # so never too late
            task.starts_afresh = self._has_skipped and not is_keyframe
            self._has_skipped = False
            self._replaying.append(kept)
            self.waiting.append(task)
        return bool(self._replaying)

    def _give_up_catching_up(self, now: float) -> None:
        self._kept.clear()
        self._kept_bytes = 0
        self._lacks_references = True
        self._stats.shed["pictures"] += len(self._held_up) - MAX_HELD_UP_PICTURES
        del self._held_up[:-MAX_HELD_UP_PICTURES]

    def finish(self, task: Task, reply: Reply | None, now: float) -> None:
        if self._replaying and task.picture is self._replaying[0].picture:
            self._finish_replay(task, reply, now)
            return
        if task.picture is self._in_worker:
            self._in_worker = None
        if reply and self._reply_offset:
            reply = reply._replace(order=reply.order + self._reply_offset)
        if reply:
            self._note_order(task.picture, reply.order)
        self._decoding.finish(task, reply, now)
        if is_flawless(task.picture) and not task.is_redo:
            self._check(task, reply)

    def _check(self, task: Task, reply: Reply | None) -> bool:
        """Of a picture that seemed flawless. Returns whether it was."""
        if reply and worst_source(task.leases[0].macroblocks) <= MacroblockSource.REPAIRED:
            return True
        self._stats.hidden_damage += 1
        self.stay_awake()
        return False

    def stay_awake(self) -> None:
        """The link hides damage."""
        self._awake_for = AWAKE_AFTER_FLIPS

    def _finish_replay(self, task: Task, reply: Reply | None, now: float) -> None:
        kept = self._replaying.popleft()
        if reply and reply.traits & Trait.KEYFRAME:
            self._lacks_references = False
        elif reply and reply.traits & Trait.MADE_UP_REFERENCES and not task.starts_afresh:
            self._lacks_references = True
        if not self._check(task, reply):
            self._lacks_references = True
        if reply:
            self._reply_offset = kept.order - reply.order
            if buffer := kept.buffer():
                buffer.planes = tuple(shared_array(plane) for plane in task.leases[0].planes)
        if not self.wake():
            self._in_use.clear()
            self._on_caught_up()
            held_up, self._held_up = self._held_up, []
            self._route(held_up, now)
