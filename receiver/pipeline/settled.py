"""The settled stream: pictures for which nothing more can come go in, and access units for the copies come out.

It has a `Decoding` of its own, which orders and times the frames, and gets a worker only once damage calls for one.
It waits for that worker and for x264, so live input runs it on a thread (`settled_thread.py`).
"""

from __future__ import annotations

import logging
import time

from receiver.frame import Frame, FrameState
from receiver.pipeline import offline
from receiver.pipeline.decoding import Decoding
from receiver.pipeline.lazy_decoding import LazyDecoding
from receiver.pipeline.settled_run import CopyRun
from receiver.pipeline.settled_splicer import Splicer
from receiver.pipeline.settled_start import Start, StartFinder
from receiver.sandbox.supervisor import Pace, Supervisor
from receiver.settings import PipelineSettings
from receiver.stats import Stats
from receiver.timing.picture import Picture
from wire.orientation import Orientation

log = logging.getLogger(__name__)

MAX_KEYFRAME_WAIT_SECONDS = 10.0  # for an output that needs one; then one is made
MAX_LIVE_REPEATS = 60  # of a frozen frame; for the rest of an outage, the last of them simply lasts


class SettledStream:
    def __init__(self, settings: PipelineSettings, run: CopyRun) -> None:
        self._settings = settings
        self._run = run
        self._stats = Stats(worker_restarts=run.stats.worker_restarts)  # the rest is counted for the shown stream
        self._decoding = Decoding(settings, self._on_frame, self._stats, run.is_live)
        self._lazy = LazyDecoding(self._decoding, self._stats, self._needs_pixels)
        self._supervisor: Supervisor | None = None
        self._finder = StartFinder()
        self._splicer: Splicer | None = None
        self._flawed: Picture | None = None  # it waits for the next, whose motion helps to mend it
        self._keyframe_wait = 0  # pictures
        self._hidden_damage = 0  # as the shown stream has counted it
        self._repeats = 0
        self._orientation: Orientation | None = None
        self._has_failed = False

    @property
    def is_complete(self) -> bool:
        return self._run.is_complete

    def _needs_pixels(self) -> bool:
        return self._splicer is not None and self._splicer.needs_pixels

    def add(self, picture: Picture) -> None:
        if self._run.is_complete:
            return
        try:
            if self._splicer:
                self._feed(self._splicer, picture)
            elif start := self._finder.add(picture):
                self._begin(start)
        except BaseException:
            self._has_failed = True
            raise

    def _begin(self, start: Start) -> None:
        run = self._run
        first = start.pictures[0]
        if not start.is_exact and not (first.header and first.header.is_keyframe):
            log.warning("no keyframe has come, so the copy begins with mended frames")
        if run.frames:  # the copy had begun before
            run.outputs.count_dropped_copies(start.skipped)
        run.frames += start.skipped
        run.timeline.resume(first.coded.arrival)
        splicer = Splicer(run.timeline, run.outputs, run.stats.settled_frames)
        splicer.skips_damage = start.is_exact
        splicer.first_index = run.frames
        self._splicer = splicer
        for picture in start.pictures:
            self._feed(splicer, picture)

    def _feed(self, splicer: Splicer, picture: Picture) -> None:
        self._run.timeline.arrival = picture.coded.arrival
        # A file has one display matrix, so the next must begin with the very picture that is turned.
        has_turned = self._orientation not in (None, picture.coded.orientation) and self._run.outputs.records_copies
        self._orientation = picture.coded.orientation
        splicer.expect(picture, needs_keyframe=self._needs_keyframe(splicer, picture) or has_turned)
        if flawed := self._flawed:
            self._flawed = None
            self._decode([flawed, picture])
        elif not picture.coded.is_whole:
            self._flawed = picture
        else:
            self._decode([picture])

    def _needs_keyframe(self, splicer: Splicer, picture: Picture) -> bool:
        """A sender that has recovery points may never send a keyframe, so there is no waiting at one."""
        if not self._run.outputs.wants_keyframe or splicer.expects_keyframe:
            self._keyframe_wait = 0
            return False
        self._keyframe_wait += 1
        is_recovery_point = bool(picture.header and picture.header.starts_refresh)
        return is_recovery_point or self._keyframe_wait > MAX_KEYFRAME_WAIT_SECONDS * picture.cadence.rate

    def _decode(self, pictures: list[Picture]) -> None:
        if self._hidden_damage != self._run.stats.hidden_damage:
            self._hidden_damage = self._run.stats.hidden_damage
            self._lazy.stay_awake()
        self._lazy.add(pictures, time.monotonic())
        if self._lazy.waits_for_worker:
            self.catch_up()
        elif len(self._lazy.waiting) >= offline.WINDOW // 2:
            self._work_down_to(offline.WINDOW // 2)

    def catch_up(self) -> None:
        """Waits for the worker to answer everything."""
        self._work_down_to(0)

    def _work_down_to(self, backlog: int) -> None:
        if not self._supervisor and self._lazy.waiting:
            pace = Pace(window=offline.WINDOW, patience=offline.PATIENCE_SECONDS, is_live=False)
            self._supervisor = Supervisor(self._settings, self._stats, self._lazy, pace)
        if self._supervisor:
            offline.work_down_to(self._supervisor, backlog)

    def _on_frame(self, frame: Frame) -> None:
        assert self._splicer is not None
        if self._run.is_complete:
            return
        self._run.frames += 1
        decoded = self._decoding.presenter.decoded
        self._repeats = self._repeats + 1 if decoded is None and frame.state is FrameState.FROZEN else 0
        if not self._run.is_live or self._repeats <= MAX_LIVE_REPEATS:
            self._splicer.add(frame, decoded)

    def finish(self, lost_at_end: int = 0) -> None:
        if self._has_failed:
            return
        if not self._splicer and (start := self._finder.give_up()).pictures:
            self._begin(start)
        if not self._splicer:
            return
        if self._flawed:
            self._decode([self._flawed])
        if lost_at_end:
            self._lazy.wake()
        self.catch_up()
        self._decoding.flush(lost_at_end)
        if self._splicer.has_open_group:
            self._lazy.wake()
            self.catch_up()
        self._splicer.flush()

    def close(self) -> None:
        supervisor, self._supervisor = self._supervisor, None
        if supervisor:
            supervisor.close()
