"""The part of a `PayloadFormat` that follows from where the fields of the payload header lie."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Iterable, Iterator

from receiver.codecs.nal.syntax import FORBIDDEN_BIT, FU_END, FU_START, NalSyntax


class PayloadHeaders(ABC):
    def __init__(self, syntax: NalSyntax) -> None:
        self._syntax = syntax
        self._fragment_header_bytes = syntax.header_bytes + 1

    @abstractmethod
    def is_plausible(self, header: bytes) -> bool:
        """Whether senders commonly send it."""

    def is_flagged(self, payload: bytes) -> bool:
        """The F bit (RFC 6184, 5.3; RFC 7798, 1.1.4)."""
        return payload[0] >= FORBIDDEN_BIT

    def header(self, payload: bytes) -> bytes:
        if self._syntax.type_of(payload) == self._syntax.fragment_type:
            return payload[: self._fragment_header_bytes]
        return payload[: self._syntax.header_bytes]

    def unit_type(self, header: bytes) -> int:
        """For a fragment, that of the whole unit."""
        if len(header) == self._fragment_header_bytes:
            return header[-1] & self._syntax.type_mask
        return self._syntax.type_of(header)

    def continues(self, header: bytes) -> bool:
        return len(header) == self._fragment_header_bytes and not header[-1] & FU_START

    def stays_open(self, header: bytes) -> bool:
        return len(header) == self._fragment_header_bytes and not header[-1] & FU_END

    def misfit(self, first: bytes, second: bytes) -> float:
        """A fragment that does not end must be continued, by one of its own kind."""
        if self.stays_open(first) != self.continues(second):
            return 1.0
        if self.continues(second) and (first[:-1] != second[:-1] or self.unit_type(first) != self.unit_type(second)):
            return 0.5
        return 0.0

    def header_guesses(self, claimed: bytes, neighbours: Iterable[bytes]) -> Iterator[bytes]:
        if self.is_plausible(claimed):
            yield claimed
        for neighbour in neighbours:
            if len(neighbour) == self._fragment_header_bytes:
                start = self._syntax.with_type(neighbour, self._syntax.fragment_type)
                for flags in (0, FU_START, FU_END):
                    yield start + bytes([self.unit_type(neighbour) | flags])

    def header_penalty(self, header: bytes) -> float:
        return 0.0 if len(header) == self._fragment_header_bytes else 1.0
