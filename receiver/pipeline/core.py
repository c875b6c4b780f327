"""One stream from datagrams to frames, with no process, socket or clock of its own.

A shell (`offline.py`, `live.py`) gives it datagrams and the time, and has a supervisor take its tasks to a worker.
"""

from __future__ import annotations

import logging
import math
from collections.abc import Callable

from receiver.frame import Frame, is_blank
from receiver.pipeline import journaling
from receiver.pipeline.decoding import Decoding
from receiver.pipeline.early_keyframes import EarlyKeyframes
from receiver.pipeline.intake import Intake
from receiver.pipeline.lazy_decoding import LazyDecoding, with_pixels
from receiver.pipeline.shedding import Shedder
from receiver.pipeline.taps import NO_TAPS, Taps
from receiver.sandbox.messages import EarlySlices, Effort
from receiver.sandbox.task import TaskQueue
from receiver.settings import PipelineSettings, Repair
from receiver.stats import Reception, Stats
from receiver.timing.picture import Picture
from wire import codecs
from wire.datagram import Datagram
from wire.errors import InputError, UnsupportedError
from wire.orientation import OrientationExtension
from wire.sdp import RecoveryTypes

log = logging.getLogger(__name__)


class Core:
    """`now` is the shell's clock. A file's datagrams keep a time of their own, which `advance` takes too."""

    def __init__(
        self,
        settings: PipelineSettings,
        on_frame: Callable[[Frame], None],
        stats: Stats,
        live: bool,
        taps: Taps = NO_TAPS,
    ) -> None:
        self._on_frame = on_frame
        self._taps = taps
        self._stats = stats
        self._intake = Intake(settings, stats, live)
        self._intake.on_transport_audio = taps.on_transport_audio
        self._decoding = Decoding(settings, self._show, stats, live, taps.reads_pixels)
        self._lazy = LazyDecoding(self._decoding, stats, taps.needs_pixels, self._show_still)
        self._blank: Frame | None = None  # the latest frame, if it is
        self._shedder = Shedder(self._decoding, stats)
        self._early_keyframes = EarlyKeyframes()
        self._live = live
        self._logged_refusal = ""
        self._may_search_in_vain = settings.repair == Repair.SEARCH  # until the user has been told

    @property
    def tasks(self) -> TaskQueue:
        return self._lazy

    @property
    def waiting_tasks(self) -> int:
        return len(self._lazy.waiting)

    def _show(self, frame: Frame) -> None:
        self._blank = frame if is_blank(frame) else None
        if self._stats.journal:
            journaling.note_shown(self._stats.journal, self._decoding.presenter.decoded)
        self._on_frame(frame)

    def _show_still(self) -> None:
        if self._blank and self._taps.on_still and (decoded := self._decoding.presenter.decoded):
            self._taps.on_still(with_pixels(self._blank, decoded.pixels.buffer))

    def wake(self) -> bool:
        """Queues the pictures that were left undecoded, and returns whether there are any."""
        return self._lazy.wake()

    @property
    def waits_for_worker(self) -> bool:
        return self._lazy.waits_for_worker

    def set_day_offset(self, seconds: float) -> None:
        """Unix time less the datagrams' time of arrival. For a capture that is 0."""
        self._intake.clock.day_offset = seconds

    def push_rtcp(self, datagram: Datagram) -> None:
        """What came to an RTCP port."""
        if self._stats.journal:
            self._stats.journal.note_rtcp(datagram)
        self._intake.packets.reports.push(datagram)

    # Each of the next three returns whether there are new tasks.

    def push_all(self, datagrams: list[Datagram], now: float) -> bool:
        has_tasks = False
        for pictures in self._intake.push_all(datagrams):
            has_tasks |= self._submit(pictures, now)
        return has_tasks

    def push_nal(self, nal: bytes, now: float) -> bool:
        return self._submit(self._intake.push_nal(nal), now)

    def advance(self, until: float, now: float) -> bool:
        """Until `math.inf`, everything that is still held comes out."""
        return self._submit(self._intake.advance(until), now)

    def _submit(self, pictures: list[Picture], now: float) -> bool:
        if (refusal := self._intake.refusal) and str(refusal) != self._logged_refusal and (self._live or self.frames):
            self._logged_refusal = str(refusal)
            log.error("%s", refusal)
        if not (update := self._intake.update):
            return False
        if update.revised_from is not None:
            self._lazy.revise(update.revised_from, update.revised, now)
        if pictures:
            self._lazy.add(pictures, now)
            self._tell_of_no_search(pictures[-1])
        self._decoding.settle(self._intake.first_unsettled)
        if self._taps.on_settled:
            for picture in update.settled:
                self._taps.on_settled(picture)
        return True

    def _tell_of_no_search(self, picture: Picture) -> None:
        if self._may_search_in_vain and picture.format.codec != codecs.H264:
            self._may_search_in_vain = False
            log.warning("--repair search is only for H.264; in H.265, flipped bits are repaired only from the tag")

    @property
    def deadline(self) -> float:
        """When `advance` next has something to do, if nothing comes."""
        return self._intake.deadline

    def shed(self, now: float) -> None:
        """Gives up work if the worker has fallen behind."""
        self._intake.packets.limit_repair(to_single_flips=self._shedder.apply(now) != Effort.FULL)

    @property
    def is_keyframe_arriving(self) -> bool:
        return not self._lazy.is_asleep and self._intake.arriving_keyframe is not None

    def offer_early_slices(self, send: Callable[[EarlySlices], bool]) -> None:
        """Of a keyframe that is still arriving. `send` returns whether it took them."""
        if picture := self._intake.arriving_keyframe:
            self._early_keyframes.offer(picture, send)

    def flush(self) -> None:
        """At the end, once the worker has answered everything."""
        self._decoding.flush(self.lost_at_end)

    @property
    def lost_at_end(self) -> int:
        return 0 if self.refusal else self._intake.useless_pictures

    def describe(
        self, payload_types: frozenset[int], parameter_sets: tuple[bytes, ...], recovery_types: RecoveryTypes
    ) -> None:
        """What an SDP says, if it is learnt after the start."""
        self._intake.describe(payload_types, parameter_sets, recovery_types)

    def describe_clock(self, rate: int) -> None:
        self._intake.describe_clock(rate)

    def describe_orientation(self, extensions: tuple[OrientationExtension, ...]) -> None:
        self._intake.describe_orientation(extensions)

    def reception(self) -> Reception | None:
        return self._intake.packets.reception()

    def take_resend_requests(self, now: float) -> list[int]:
        """The sequence numbers that it is time to ask for."""
        return self._intake.packets.take_resend_requests(now)

    @property
    def wants_keyframe(self) -> bool:
        may_heal_from = self._intake.first_unsettled if self._intake.expects_healing else math.inf
        return self._decoding.needs_keyframe(may_heal_from)

    @property
    def frames(self) -> int:
        return self._decoding.presenter.frames

    @property
    def refusal(self) -> UnsupportedError | None:
        """Why pictures were not decoded."""
        return self._intake.refusal

    @property
    def what_came_instead(self) -> str | None:
        """Of video that can be played, which may have come before."""
        return self._intake.what_came_instead

    def why_no_picture(self) -> InputError:
        if self._decoding.presenter.withheld:
            return InputError("no keyframe came, and --conceal freeze shows nothing before the first")
        return self.refusal or InputError(self._intake.why_no_picture())
