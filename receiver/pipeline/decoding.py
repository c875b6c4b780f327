"""Pictures become frames. It queues tasks for a worker that a shell provides, and marks and orders the results."""

from __future__ import annotations

import itertools
from collections import deque
from collections.abc import Callable
from dataclasses import replace

from receiver.codecs.coded import Loss
from receiver.frame import Frame
from receiver.sandbox.messages import Reply, Trait
from receiver.sandbox.task import Task
from receiver.settings import Conceal, PipelineSettings
from receiver.stats import Stats
from receiver.timing.decoded import Decoded, Pixels
from receiver.timing.display import Display
from receiver.timing.picture import Picture
from receiver.timing.presenter import Presenter
from receiver.timing.trust import Trust, distrust_all


class Decoding:
    """`now` is the shell's own clock, on which the waits for the worker are measured."""

    def __init__(self, settings: PipelineSettings, on_frame: Callable[[Frame], None], stats: Stats, live: bool) -> None:
        self.waiting: deque[Task] = deque()
        self.presenter = Presenter(on_frame, stats, freezes=settings.conceal == Conceal.FREEZE)
        self._display = Display(self.presenter, live)
        self._stats = stats
        self._trust = Trust()
        self._shed: Loss | None = None  # up to the last picture that was shed, if none has been queued since

    def add(self, pictures: list[Picture], now: float) -> None:
        """Pictures that come out together have waited behind a gap, so each can be mended with the help of the next."""
        for picture, following in itertools.zip_longest(pictures, pictures[1:]):
            task = Task(picture=picture, loss=picture.loss, submitted=now)
            if picture.coded.flawed and following and not following.loss.at_most:
                task.following = replace(following.coded, parameter_sets=())
            self.waiting.append(task)
            self._hand_on_shed()

    def shed_oldest(self) -> None:
        """It then counts as lost, and is concealed like one."""
        task = self.waiting.popleft()
        self._stats.packets["damaged"] += task.picture.damaged_packets
        self._stats.shed["pictures"] += 1
        header = task.picture.header
        self._shed = task.loss._replace(
            references=task.loss.references + (1 if header is None or header.is_reference else 0),
            took_keyframe=task.loss.took_keyframe or bool(header and header.is_keyframe),
        )
        self._hand_on_shed()

    def _hand_on_shed(self) -> None:
        if self._shed and self.waiting:
            task = self.waiting[0]
            task.loss = self._shed.and_then(task.loss)
            task.follows_shed = True
            self._shed = None

    def finish(self, task: Task, reply: Reply | None, now: float) -> None:
        picture = task.picture
        repaired = min(reply.repaired_packets, picture.damaged_packets) if reply else 0
        self._stats.packets["repaired"] += repaired
        self._stats.packets["damaged"] += picture.damaged_packets - repaired
        if reply is None:
            self._trust = distrust_all(picture.number + 1)
            self._display.skip(picture, task.loss)
            return
        self.accept(task, reply, Pixels.of(task.leases[0]))
        self._observe_times(reply, now - task.submitted)

    def accept(self, task: Task, reply: Reply, pixels: Pixels) -> None:
        """A picture that was decoded, or that `LazyDecoding` has left blank."""
        decoded = Decoded(
            picture=task.picture,
            loss=task.loss,
            pixels=pixels,
            inherits_damage=self._judge(task, reply, pixels),
            order=reply.order,
            resets_order=bool(reply.traits & Trait.RESETS_ORDER),
            is_keyframe=bool(reply.traits & Trait.KEYFRAME),
            is_bidirectional=bool(reply.traits & Trait.BIDIRECTIONAL),
        )
        self._display.add(decoded, stand_ins=[Pixels.of(lease) for lease in task.leases[1:]])

    def _judge(self, task: Task, reply: Reply, pixels: Pixels) -> bool:
        """Returns whether the picture inherits damage."""
        picture = task.picture
        if task.follows_shed or reply.traits & Trait.MADE_UP_REFERENCES:
            self._trust = distrust_all(picture.number)
        if not picture.coded.is_identified and not reply.traits & Trait.HEADER_AS_CLAIMED:
            self._trust = distrust_all(picture.number + 1)
            return True
        inherits_damage = self._trust.inherits_damage(picture)
        self._trust = self._trust.after(picture, is_exact=pixels.is_exact, inherits_damage=inherits_damage)
        return inherits_damage

    def _observe_times(self, reply: Reply, total: float) -> None:
        stages = self._stats.stages
        stages["decode"].observe(reply.decode_seconds)
        if reply.repair_seconds:
            stages["repair"].observe(reply.repair_seconds)
        if reply.conceal_seconds:
            stages["conceal"].observe(reply.conceal_seconds)
        stages["total"].observe(total)

    def flush(self, lost_at_end: int = 0) -> None:
        """Once the worker has answered everything."""
        self._display.flush(lost_at_end)
