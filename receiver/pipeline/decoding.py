"""Pictures become frames. It queues tasks for a worker that a shell provides, and marks and orders the results."""

from __future__ import annotations

import itertools
from collections import deque
from collections.abc import Callable
from dataclasses import replace

from receiver.codecs.coded import NO_LOSS, Loss
from receiver.frame import Frame
from receiver.pipeline.marks import Marks
from receiver.pipeline.redo import Redo
from receiver.pipeline.redo_budget import RedoBudget
from receiver.pipeline.unread import UnreadFrames
from receiver.sandbox.messages import Reply, Trait
from receiver.sandbox.task import Task
from receiver.settings import Conceal, PipelineSettings
from receiver.stats import Stats
from receiver.timing.decoded import Decoded, Pixels
from receiver.timing.display import Display
from receiver.timing.picture import Picture
from receiver.timing.presenter import Presenter


class Decoding:
    """`now` is the shell's own clock, on which the waits for the worker are measured."""

    def __init__(
        self,
        settings: PipelineSettings,
        on_frame: Callable[[Frame], None],
        stats: Stats,
        live: bool,
        reads_pixels: bool = True,
    ) -> None:
        self.waiting: deque[Task] = deque()
        self.presenter = Presenter(on_frame, stats, freezes=settings.conceal == Conceal.FREEZE)
        self._display = Display(self.presenter, live)
        self._stats = stats
        self._marks = Marks()
        self._shed: Loss | None = None  # up to the last picture that was shed, if none has been queued since
        self._unread = None if reads_pixels else UnreadFrames()
        self._redo = Redo()
        self._redo_budget = RedoBudget() if live else None
        self._redo_tasks = 0  # that are not finished
        self._has_had_pictures = False
        self._is_out_of_step = False  # pictures were revised, and the worker has not had them

    def add(self, pictures: list[Picture], now: float) -> None:
        self._has_had_pictures = True
        self.heal(now)
        for task in _tasks(pictures, now):
            task.breaks_trust, self._is_out_of_step = self._is_out_of_step, False
            self._redo.add(task.picture)
            task.checkpoints = self._redo.checkpoints
            if self._unread:
                self._unread.follow(task, self.waiting)
            self.waiting.append(task)
            self._hand_on_shed()

    def revise(self, first: int, pictures: list[Picture]) -> None:
        """They take the place of all from the number `first` on."""
        self._is_out_of_step |= self._redo.revise(first, pictures)

    def settle(self, first_unsettled: float) -> None:
        self._redo.settle(first_unsettled)

    def heal(self, now: float) -> None:
        """Has the worker decode revised pictures again, if there is time for it."""
        if not self._redo.is_due:
            return
        plan, budget = self._redo.plan(), self._redo_budget
        if plan is None or (budget and budget.is_too_long(len(plan.pictures))):
            self._redo.give_up()
            self._stats.shed["healing"] += 1
            return
        if budget and (self.waiting or self._shed or not budget.allows(len(plan.pictures), now)):
            return
        self._redo.begin(plan)
        self._is_out_of_step = False
        tasks = _tasks(plan.pictures, now)
        tasks[0].rewinds = plan.rewinds
        if not plan.rewinds:
            tasks[0].loss = NO_LOSS
            tasks[0].breaks_trust = True
        for task in tasks:
            self._redo.note_checkpoint(task.picture)
            task.checkpoints = self._redo.checkpoints
            task.is_redo = True
        self.waiting.extend(tasks)
        self._redo_tasks += len(tasks)

    def needs_keyframe(self, may_heal_from: float) -> bool:
        """Whether there is damage that healing will not undo. Pictures from that number on are expected to heal."""
        since = self._marks.untrusted_since
        if not self._has_had_pictures:
            return True
        if since is None or self._redo_tasks or self._redo.stale_from is not None:
            return False
        return self.presenter.is_damaged and since < may_heal_from

    @property
    def may_heal(self) -> bool:
        """Pictures are being decoded again, or may yet be."""
        return bool(self._redo_tasks or self._redo.checkpoints or self._redo.stale_from)

    @property
    def oldest_waiting(self) -> Task | None:
        """Of the new pictures. Those to be decoded again go before them, and are never shed."""
        return next((task for task in self.waiting if not task.is_redo), None)

    def shed_oldest(self) -> None:
        """It then counts as lost, and is concealed like one."""
        task = self.oldest_waiting
        assert task is not None
        self.waiting.remove(task)
        self._redo.drop_checkpoint(task.picture.number)
        self._stats.packets["damaged"] += task.picture.damaged_packets
        self._stats.shed["pictures"] += 1
        header = task.picture.header
        self._shed = task.loss._replace(
            references=task.loss.references + (1 if header is None or header.is_reference else 0),
            took_keyframe=task.loss.took_keyframe or bool(header and header.is_keyframe),
        )
        self._hand_on_shed()

    def _hand_on_shed(self) -> None:
        if self._shed and (task := self.oldest_waiting):
            task.loss = self._shed.and_then(task.loss)
            task.breaks_trust = True
            self._shed = None

    def finish(self, task: Task, reply: Reply | None, now: float) -> None:
        self._follow_checkpoints(task, reply)
        if task.is_redo:
            self._redo_tasks -= 1
            self._stats.redecoded_pictures += 1
        else:
            self._count(task, reply, now)
        if reply is None:
            self._marks.skip(task.picture)
            if not task.is_redo:
                self._display.skip(task.picture, task.loss)
            return
        if self._redo_budget:
            self._redo_budget.spend(reply.decode_seconds + reply.repair_seconds + reply.conceal_seconds, task.is_redo)
        self.accept(task, reply, Pixels.of(task.leases[0]))

    def accept(self, task: Task, reply: Reply, pixels: Pixels) -> None:
        """A picture that was decoded, or that `LazyDecoding` has left blank."""
        decoded = Decoded(
            picture=task.picture,
            loss=task.loss,
            pixels=pixels,
            inherits_damage=self._marks.judge(task, reply, pixels.is_exact),
            order=reply.order,
            resets_order=bool(reply.traits & Trait.RESETS_ORDER),
            is_keyframe=bool(reply.traits & Trait.KEYFRAME),
            is_bidirectional=bool(reply.traits & Trait.BIDIRECTIONAL),
            is_only_held=bool(reply.traits & Trait.ONLY_HELD),
        )
        stand_ins = [Pixels.of(lease) for lease in task.leases[1:]]
        self._marks.estimate_damage(decoded, stand_ins, reply)
        self._has_had_pictures = True
        if task.is_redo:
            self._display.amend(decoded)
        else:
            self._display.add(decoded, stand_ins)

    def _follow_checkpoints(self, task: Task, reply: Reply | None) -> None:
        traits = reply.traits if reply else 0
        number = task.picture.number
        # A file's frames must not depend on how far its reading is ahead of the worker, so it does not learn of this.
        if reply and self._redo_budget and number in task.checkpoints and not traits & Trait.CHECKPOINT_KEPT:
            self._redo.drop_checkpoint(number)
        if traits & Trait.NEW_WORKER:
            for lost in self._marks.forget_checkpoints(number):
                self._redo.drop_checkpoint(lost)
        self._marks.follow_checkpoints(task)

    def _count(self, task: Task, reply: Reply | None, now: float) -> None:
        repaired = min(reply.repaired_packets, task.picture.damaged_packets) if reply else 0
        self._stats.packets["repaired"] += repaired
        self._stats.packets["damaged"] += task.picture.damaged_packets - repaired
        if reply is None:
            return
        stages = self._stats.stages
        stages["decode"].observe(reply.decode_seconds)
        if reply.repair_seconds:
            stages["repair"].observe(reply.repair_seconds)
        if reply.conceal_seconds:
            stages["conceal"].observe(reply.conceal_seconds)
        stages["total"].observe(now - task.submitted)

    def flush(self, lost_at_end: int = 0) -> None:
        """Once the worker has answered everything."""
        self._display.flush(lost_at_end)


def _tasks(pictures: list[Picture], now: float) -> list[Task]:
    """Pictures that come out together have waited behind a gap, so each can be mended with the help of the next."""
    tasks = []
    for picture, following in itertools.zip_longest(pictures, pictures[1:]):
        tasks.append(Task(picture=picture, loss=picture.loss, submitted=now))
        if picture.coded.flawed and following and following.loss.is_brief:
            tasks[-1].following = replace(following.coded, parameter_sets=())
    return tasks
