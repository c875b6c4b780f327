"""Where a copy begins: at the first keyframe or complete refresh, so not with grey, unless none comes for long."""

from __future__ import annotations

from typing import NamedTuple

from receiver.timing.picture import Picture
from receiver.timing.trust import Trust, distrust_all

MAX_WAIT_SECONDS = 10.0  # of video
MAX_WAITING_PICTURES = 1200
MAX_WAITING_BYTES = 32 << 20


class Start(NamedTuple):
    pictures: list[Picture]  # to be decoded
    skipped: int  # pictures before those
    is_exact: bool  # a frame among these is; the damaged ones before it are not wanted


class StartFinder:
    def __init__(self) -> None:
        self._pictures: list[Picture] = []
        self._bytes = 0
        self._trust: Trust | None = None

    def add(self, picture: Picture) -> Start | None:
        self._pictures.append(picture)
        self._bytes += sum(len(each.data) for each in picture.coded.slices)
        if picture.header and picture.header.is_keyframe and picture.coded.is_identified:
            return self._from(picture.number, is_exact=False)
        trust = self._trust or distrust_all(picture.number)
        inherits_damage = trust.inherits_damage(picture)
        self._trust = trust.after(picture, is_exact=picture.coded.is_whole, inherits_damage=inherits_damage)
        if picture.coded.is_whole and not inherits_damage:
            refresh = picture.prediction.refreshed_from
            is_ours = refresh is not None and refresh >= self._pictures[0].number
            return self._from(refresh if refresh and is_ours else picture.number, is_exact=True)
        most = min(MAX_WAIT_SECONDS * picture.cadence.rate, MAX_WAITING_PICTURES)
        return self.give_up() if len(self._pictures) >= most or self._bytes >= MAX_WAITING_BYTES else None

    def give_up(self) -> Start:
        return Start(self._pictures, skipped=0, is_exact=False)

    def _from(self, number: int, is_exact: bool) -> Start:
        pictures = [each for each in self._pictures if each.number >= number]
        return Start(pictures, skipped=len(self._pictures) - len(pictures), is_exact=is_exact)
