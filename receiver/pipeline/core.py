"""One stream from datagrams to frames. `Pipeline` and `LiveStream` are the two shells that wait for its worker."""

from __future__ import annotations

import itertools
import logging
import time
from collections.abc import Callable
from dataclasses import replace

from receiver.codecs.coded import CodedPicture
from receiver.frame import Frame
from receiver.pipeline.intake import Intake
from receiver.sandbox.layout import Layout
from receiver.sandbox.messages import Reply
from receiver.sandbox.supervisor import Supervisor, Task
from receiver.settings import Conceal, PipelineSettings
from receiver.stats import Stats
from receiver.timing.cadence import Cadence
from receiver.timing.display import MAX_REORDER_DEPTH, Display
from wire.errors import UnsupportedError
from wire.h264.parameter_sets import ParameterSets
from wire.h264.pps import Pps
from wire.h264.slice_groups import check_supported
from wire.h264.sps import Sps

log = logging.getLogger(__name__)

# Pictures in the worker at once, and seconds of silence before it counts as hung. A file's batches spare the caches.
_LIVE_WINDOW, _LIVE_PATIENCE = 2, 1.0
FILE_WINDOW, _FILE_PATIENCE = 16, 20.0


def _reorder_depth(sps: Sps, live: bool) -> int:
    """Where the SPS does not say, a live stream starts with none, and the display learns better if it must."""
    if sps.pic_order_cnt_type == 2:
        return 0
    if not live:
        depth = sps.dpb_frames if sps.max_num_reorder_frames is None else sps.max_num_reorder_frames
        return min(depth, MAX_REORDER_DEPTH)
    return min(sps.max_num_reorder_frames or 0, MAX_REORDER_DEPTH) if sps.may_reorder else 0


class Core:
    def __init__(self, settings: PipelineSettings, on_frame: Callable[[Frame], None], stats: Stats, live: bool) -> None:
        self.intake = Intake(settings, stats, live)
        self.refusal: UnsupportedError | None = None  # why the latest picture was not decoded
        self._stats, self._live = stats, live
        self._cadence = Cadence()
        self.display = Display(on_frame, self._cadence, settings.conceal == Conceal.FREEZE, stats)
        window, patience = (_LIVE_WINDOW, _LIVE_PATIENCE) if live else (FILE_WINDOW, _FILE_PATIENCE)
        self.supervisor = Supervisor(settings, stats, self._on_done, window, patience, live)
        self._sets = ParameterSets()
        self._set_nals: tuple[bytes, ...] = ()
        self._pps: Pps | None = None
        self._format: tuple[Pps, Sps, Layout, int] | None = None
        self._empty_pictures = 0  # since the last one with slices

    def submit(self, pictures: list[CodedPicture]) -> None:
        """Pictures that come out together have waited behind a gap, so each can be mended with the help of the next."""
        for picture, following in itertools.zip_longest(pictures, pictures[1:]):
            picture.place = self._cadence.place(picture, self.intake.assembler.timestamps_hold)
            if picture.timestamp is not None:
                self._stats.stages["buffer"].observe(max(self.intake.packets.now - picture.arrival, 0.0))
            if picture.slices and (task := self._task(picture)):
                self._empty_pictures = 0
                if picture.flawed and following and following.slices and not following.lost_before:
                    task.following = replace(following, parameter_sets=())
                self.supervisor.waiting.append(task)
            else:
                self._stats.packets["damaged"] += picture.damaged_packets
                self._empty_pictures += 1

    def _task(self, picture: CodedPicture) -> Task | None:
        if picture.parameter_sets is not self._set_nals:
            self._set_nals, self._sets = picture.parameter_sets, ParameterSets(picture.parameter_sets)
        pps_id = self._pps.pic_parameter_set_id if picture.pps_id < 0 and self._pps else picture.pps_id
        if not (pps := self._sets.pps.get(pps_id) or next(iter(self._sets.pps.values()), None)):
            return None
        self._pps = pps
        if not self._format or self._format[0] is not pps:
            sps = self._sets.sps[pps.seq_parameter_set_id]
            try:
                check_supported(sps, pps)
                self._format = pps, sps, Layout.of(sps), _reorder_depth(sps, self._live)
            except UnsupportedError as error:
                if str(error) != str(self.refusal) and (self._live or self.display.frames):
                    log.error("%s", error)
                self.refusal, self._format = error, None
                return None
            self._cadence.expect(sps)
        _, sps, layout, depth = self._format
        return Task(picture, sps.seq_parameter_set_id, layout, depth, time.monotonic())

    def _on_done(self, task: Task, reply: Reply | None) -> None:
        stats, repaired = self._stats, reply.repaired_packets if reply else 0
        stats.packets["repaired"] += repaired
        stats.packets["damaged"] += task.picture.damaged_packets - repaired
        if reply is None:
            self.display.skip()
            return
        stats.stages["decode"].observe(reply.decode_seconds)
        if reply.repair_seconds:
            stats.stages["repair"].observe(reply.repair_seconds)
        if reply.conceal_seconds:
            stats.stages["conceal"].observe(reply.conceal_seconds)
        self.display.add(task, reply)
        stats.stages["total"].observe(time.monotonic() - task.submitted)

    def flush_display(self) -> None:
        """Once the worker has answered everything."""
        for _ in range(self._empty_pictures if not self.refusal else 0):
            self.display.skip()
        self._empty_pictures = 0
        self.display.flush()
