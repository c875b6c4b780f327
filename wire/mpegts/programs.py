"""Follows a transport stream's tables, and chooses the program to play.

Rules:
- Unless one is asked for, it is the first in the PAT that has H.264 or H.265, whichever map comes first.
- A program whose map has not come by the third PAT is passed over.
- The choice holds for as long as that program has such video.
"""

from __future__ import annotations

import copy

from wire.codecs import TITLES
from wire.mpegts import tables
from wire.mpegts.tables import PAT_PID, ElementaryStream, ProgramMap

MAX_PROGRAMS = 256
_PATIENCE = 3  # PATs
_MAX_NAMED = 8


def playable_video(program: ProgramMap) -> ElementaryStream | None:
    return next((stream for stream in program.streams if stream.video in TITLES.values()), None)


class Programs:
    def __init__(self, wanted: int | None = None) -> None:
        self.chosen: ProgramMap | None = None
        self.table_pids = frozenset({PAT_PID})
        self._wanted = wanted
        self._map_pids: dict[int, int] = {}  # by program number, in the PAT's order
        self._association: dict[int, tables.Association] = {}  # by section
        self._maps: dict[int, ProgramMap] = {}
        self._begun: dict[int, bytes] = {}  # by PID
        self._repeats = 0  # of the PAT

    def copy(self) -> Programs:
        twin = copy.copy(self)
        twin._maps = dict(self._maps)
        twin._begun = dict(self._begun)
        return twin

    @property
    def maps(self) -> list[ProgramMap]:
        return [self._maps[number] for number in self._map_pids if number in self._maps]

    @property
    def is_complete(self) -> bool:
        """No further map is waited for."""
        return bool(self._maps) and (len(self._maps) == len(self._map_pids) or self._repeats >= _PATIENCE)

    def push(self, pid: int, payload: bytes, starts: bool) -> None:
        sections, self._begun[pid] = tables.split_sections(self._begun.get(pid, b""), payload, starts)
        for section in sections:
            if pid == PAT_PID:
                if association := tables.read_association(section):
                    self._associate(association)
            elif (program := tables.read_program_map(section)) and self._map_pids.get(program.number) == pid:
                self._maps[program.number] = program
        self.chosen = self._choose()

    def _associate(self, association: tables.Association) -> None:
        if self._association.get(association.section) == association:
            self._repeats += not association.section
            return
        kept = {number: each for number, each in self._association.items() if each.version == association.version}
        self._association = {**kept, association.section: association}
        entries = [entry for _, each in sorted(self._association.items()) for entry in each.map_pids]
        self._map_pids = dict(entries[:MAX_PROGRAMS])
        self._maps = {number: each for number, each in self._maps.items() if number in self._map_pids}
        self.table_pids = frozenset({PAT_PID, *self._map_pids.values()})
        self._begun = {pid: each for pid, each in self._begun.items() if pid in self.table_pids}
        self._repeats = 1

    def _choose(self) -> ProgramMap | None:
        if self._wanted is not None:
            numbers = [self._wanted]
        else:
            numbers = [*([self.chosen.number] if self.chosen else []), *self._map_pids]
        for number in numbers:
            if (program := self._maps.get(number)) and playable_video(program):
                return program
            if not program and number in self._map_pids and self._repeats < _PATIENCE:
                break
        return None

    @property
    def foreign_video(self) -> str | None:
        """The codec of the video that would be played, if it were one of ours."""
        if self.chosen or not self.is_complete:
            return None
        programs = [each for each in self.maps if self._wanted in (None, each.number)]
        return next((stream.video for program in programs for stream in program.streams if stream.video), None)

    def why_no_video(self) -> str:
        ours = " or ".join(TITLES.values())
        if not self._maps:
            return "the MPEG-TS has no program tables (PAT and PMT)"
        if self._wanted is not None and self._wanted not in self._map_pids:
            numbers = ", ".join(map(str, list(self._map_pids)[:_MAX_NAMED]))
            return f"the MPEG-TS has no program {self._wanted}; it has {numbers}"
        if foreign := self.foreign_video:
            return f"the video in the MPEG-TS is {foreign}, not {ours}"
        streams = [stream for each in self.maps if self._wanted in (None, each.number) for stream in each.streams]
        kinds = dict.fromkeys(stream.audio or f"stream type {stream.stream_type:#04x}" for stream in streams)
        return f"the MPEG-TS has no {ours}, only {', '.join(list(kinds)[:_MAX_NAMED]) or 'empty programs'}"
