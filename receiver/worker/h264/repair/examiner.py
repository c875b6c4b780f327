"""Goes through a flawed picture slice by slice: what each covers, what can be repaired, and where trust ends."""

from __future__ import annotations

import time
from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from receiver.codecs.coded import CodedPicture, CodedSlice, Loss, Span
from receiver.frame import MacroblockSource
from receiver.worker.conceal.stretch import MISSING
from receiver.worker.h264.repair.exposure import exposure_of, stretch_of
from receiver.worker.h264.repair.findings import Findings, Piece
from receiver.worker.h264.repair.headers import MAX_CREDIT, Expectation, HeaderRestorer, Reading
from receiver.worker.h264.repair.search import Search, Survivor, Terms
from wire.datagram import SUM_MODULUS, word_sum
from wire.errors import InputError
from wire.h264.flatten import flatten
from wire.h264.parameter_sets import ParameterSets
from wire.h264.parser import SliceParser, Verdict
from wire.h264.slice_header import SliceHeader, SliceKind

_MAX_HEADER_SEARCHES = 32  # in a picture; further headers are taken as they came, or not at all
# As plain numbers, since numpy probes an enum's member for its protocols at every use.
_INTACT, _REPAIRED, _DAMAGED = map(int, (MacroblockSource.INTACT, MacroblockSource.REPAIRED, MacroblockSource.DAMAGED))
_SHARE = 0.7  # of the budget that is left, for a slice with other damaged ones after it
_LEAD_SLICES = 8  # read in search of the picture's header
_PROGRESS_BITS = 600  # a reading that parses this far has earned a flipped bit


class Damaged(NamedTuple):
    data: bytes
    header: SliceHeader
    terms: Terms
    spans: tuple[Span, ...]
    header_restored: bool = False
    is_proven: bool = False  # once it is repaired: the tag's CRC vouches for it, not just the parser
    macroblocks: int = 0  # once it is repaired


# Picks one of several valid versions of a slice by their pixels. The findings hold the slices round it.
Scorer = Callable[[Findings, Damaged, list[bytes]], int]
OnParsed = Callable[[SliceHeader, int], None]  # while the parser still holds that many of the slice's macroblocks


def pieces(parser: SliceParser, data: bytes, count: int, whole: bool) -> list[Piece]:
    """The first `count` macroblocks of the slice just parsed, as slices that libavcodec can take."""
    header = parser.header
    if not count:
        return []
    if not header.pps.num_slice_groups_minus1:
        return [Piece(header.first_mb_in_slice, count, data if whole else parser.cut(count))]
    return [Piece(first, 0, each) for first, each in flatten(parser, count)]


@dataclass
class Examiner:
    picture: CodedPicture
    sets: ParameterSets
    parser: SliceParser
    restorer: HeaderRestorer
    search: Search | None
    on_parsed: OnParsed
    loss: Loss  # before this picture
    distrusts: bool  # even slices that seem sound are parsed
    cuts_at_empty_blocks: bool = False  # if the encoder is tidy; the published modes keep to the standard's checks
    is_decoded: bool = False  # so it is too late to cut a slice short
    repair_seconds: float = 0.0

    def __post_init__(self) -> None:
        self._slices = self.picture.slices
        self._firsts = [each.first_mb for each in self._slices]  # -1 while unknown
        known = [first for first in self._firsts if first >= 0]
        self._in_order = known == sorted(known)
        self._searches_left = _MAX_HEADER_SEARCHES
        self._lead_readings: dict[int, list[Reading]] = {}
        self._ends: dict[int, int] = {}  # by index: the address after a slice that is known to its end

    def lead_header(self) -> SliceHeader | None:
        """For a picture with no sound header: the best reading of any."""
        readings = {
            at: found for at in range(min(len(self._slices), _LEAD_SLICES)) if (found := self._readings(at, None))
        }
        if not readings:
            return None
        lead = min(readings, key=lambda at: readings[at][0].cost)
        header = readings[lead][0].header
        # That slice cannot be a witness for itself.
        self._lead_readings = {lead: [each for each in readings[lead] if each.header.picture_key == header.picture_key]}
        return header

    def examine(self, header: SliceHeader, scorer: Scorer) -> Findings:
        findings = Findings(header, np.full(self.parser.mb_count, MISSING, np.uint8))
        self._in_order &= not header.pps.num_slice_groups_minus1
        self._claim_firsts(header)
        flawed = [at for at, each in enumerate(self._slices) if each.spans or not each.complete]
        for at, each in enumerate(self._slices):
            if not each.spans and each.complete:
                self._take_sound(findings, at, each)
        for at in flawed:
            self._take_flawed(findings, at, scorer, _SHARE if at != flawed[-1] else 1.0)
        return findings

    def _claim_firsts(self, sibling: SliceHeader) -> None:
        """A damaged header that agrees with the picture's is most likely right about where its slice starts."""
        for at, each in enumerate(self._slices):
            if each.first_mb < 0:
                try:
                    header = self.sets.header(each.data)
                except InputError:
                    continue
                if header.picture_key == sibling.picture_key and header.slice_type == sibling.slice_type:
                    self._firsts[at] = header.first_mb_in_slice

    def _terms(self, at: int, header: SliceHeader) -> Terms:
        first = header.first_mb_in_slice
        following = self._slices[at + 1 : at + 2]
        order = self.parser.order(header)
        if self._in_order:
            later = next((each for each in self._firsts[at + 1 :] if each > first), None)
            count = len(order) if later is None else min(later - first, len(order))
            exact = (
                not following[0].after_gap and later == self._firsts[at + 1]
                if following
                else not self.picture.open_ended
            )
        else:
            others = np.zeros(self.parser.mb_count + 1, np.bool_)
            others[np.minimum(self._firsts[:at] + self._firsts[at + 1 :] + [-1], len(others) - 1)] = True
            taken = np.flatnonzero(others[order[1:]])
            count = int(taken[0]) + 1 if len(taken) else len(order)
            unknown = -1 in self._firsts[:at] + self._firsts[at + 1 :]
            exact = not (unknown or self.picture.open_ended or any(each.after_gap for each in self._slices))
        return Terms(count, exact and self._slices[at].complete, self._slices[at].complete)

    def _take_sound(self, findings: Findings, at: int, coded: CodedSlice) -> None:
        first = coded.first_mb
        source = _REPAIRED if coded.repaired else _INTACT
        following = self._slices[at + 1] if at + 1 < len(self._slices) else None
        if following:
            end = following.first_mb if not following.after_gap else -1
        else:
            end = -1 if self.picture.open_ended else self.parser.mb_count
        if self._in_order and not self.distrusts and first < end <= self.parser.mb_count:
            self._accept_unread(findings, at, Piece(first, end - first, coded.data), source)
            return
        try:
            header = self.sets.header(coded.data)
        except InputError:
            return
        if not self._fits(findings, header):
            return
        self.restorer.qp_varies |= header.slice_qp_delta != findings.header.slice_qp_delta
        verdict = self.parser.parse(coded.data, header, intact=not self.distrusts, for_flips=False)
        findings.has_hidden_damage |= not verdict.valid
        if verdict.valid:
            self._accept(findings, at, coded.data, verdict, source)
        elif not self.is_decoded:  # damage that no checksum caught
            whole = (Span(0, len(coded.data), None, ()),)
            self._doubt(findings, Damaged(coded.data, header, self._terms(at, header), whole))

    def _accept_unread(self, findings: Findings, at: int, piece: Piece, source: int) -> None:
        """Its vectors are read only if concealment needs them."""
        end = self._ends[at] = piece.first_mb + piece.size
        findings.sources[piece.first_mb : end] = source
        findings.sound.append(piece)
        findings.unread.append(piece)

    def _fits(self, findings: Findings, header: SliceHeader) -> bool:
        if header.pps.num_slice_groups_minus1 and header.kind == SliceKind.B:
            return False
        return header.sps is findings.header.sps and self.parser.supports(header.sps, header)

    def _accept(self, findings: Findings, at: int, data: bytes, verdict: Verdict, source: int) -> None:
        order = self.parser.order(self.parser.header)
        findings.sources[order[: verdict.count]] = source
        findings.sound += pieces(self.parser, data, verdict.count, whole=True)
        self.on_parsed(self.parser.header, verdict.count)
        self.parser.learn(verdict)
        if verdict.count < len(order):
            self._ends[at] = int(order[verdict.count])

    def _readings(self, at: int, sibling: SliceHeader | None) -> list[Reading]:
        coded = self._slices[at]
        first = None if coded.after_gap else self._ends.get(at - 1) if at else 0
        taken = frozenset(each.first_mb for each in self._slices)
        expected = Expectation(
            sibling=sibling,
            first_mb=first if self._in_order else None,
            taken=taken,
            likely_lost=self.loss.references,
            at_most_lost=self.loss.at_most,
        )
        self._searches_left -= 1
        return self.restorer.readings(coded.data, self.sets, expected, thorough=self._searches_left > 0)

    def _read(self, findings: Findings, at: int) -> Damaged | None:
        coded = self._slices[at]
        try:
            sound = [Reading(0, coded.data, self.sets.header(coded.data))] if coded.first_mb >= 0 else []
        except InputError:
            return None
        options = []
        for cost, data, header in sound or self._lead_readings.get(at) or self._readings(at, findings.header):
            if self._fits(findings, header) and findings.sources[header.first_mb_in_slice] > _REPAIRED:
                spans = _less_mended(coded, data)
                restored = data != coded.data
                options.append((cost, Damaged(data, header, self._terms(at, header), spans, restored)))
        if len(options) > 1 and options[0][0] < 1 and options[0][1].header.pps.entropy_coding_mode_flag:
            # No reading that leaves damage will be valid in CABAC, so none can outdo one that needs no flip.
            options[1:] = [each for each in options[1:] if not each[1].spans[0].sum_error]
        if len(options) > 1:
            options.sort(key=lambda option: option[0] - self._credit(option[1]))
        return options[0][1] if options else None

    def _credit(self, damaged: Damaged) -> float:
        verdict = damaged.terms.parse(self.parser, damaged.data, damaged.header)
        explained = damaged.spans[0].sum_error == 0
        credit = min(verdict.bit / _PROGRESS_BITS, 1.0)
        if verdict.valid:
            credit += 3.0 if damaged.header.pps.entropy_coding_mode_flag else 1.5
        if explained:
            credit += 2.0
        return min(credit, MAX_CREDIT)

    def _take_flawed(self, findings: Findings, at: int, scorer: Scorer, share: float) -> None:
        if not (damaged := self._read(findings, at)):
            return None
        self._firsts[at] = damaged.header.first_mb_in_slice
        if self.search and damaged.spans:
            started = time.perf_counter()
            damaged = self._repair(findings, damaged, self.search, scorer, share)
            self.repair_seconds += time.perf_counter() - started
            if not damaged.spans:
                findings.repaired_packets += len(self._slices[at].spans)
                if not damaged.is_proven:
                    findings.unproven.append(self.parser.order(damaged.header)[: damaged.macroblocks])
                if damaged.terms.complete:
                    return self._accept_repaired(findings, at, damaged)
        return self._doubt(findings, damaged)

    def _accept_repaired(self, findings: Findings, at: int, damaged: Damaged) -> None:
        """The search has parsed it. It is parsed again only to be flattened, or to learn the encoder's ways."""
        if damaged.header.pps.num_slice_groups_minus1 or not self.parser.encoder_is_tidy:
            verdict = damaged.terms.parse(self.parser, damaged.data, damaged.header, for_flips=False)
            self._accept(findings, at, damaged.data, verdict, _REPAIRED)
        else:
            piece = Piece(damaged.header.first_mb_in_slice, damaged.macroblocks, damaged.data)
            self._accept_unread(findings, at, piece, _REPAIRED)

    def _repair(self, findings: Findings, damaged: Damaged, search: Search, scorer: Scorer, share: float) -> Damaged:
        """The best version of the slice. It has no spans left if it is fair to call it repaired."""
        data, header, terms, spans, *_ = damaged
        spans = tuple(span for span in spans if not (search.use_checksum and span.sum_error == 0))
        if spans and not search.has_evidence(spans):
            return damaged
        terms = terms._replace(tidy=self.parser.encoder_is_tidy)
        verdict = terms.parse(self.parser, data, header)
        if not spans:
            return damaged._replace(spans=(), macroblocks=verdict.count) if verdict.valid else damaged
        if not (survivors := search.survivors(data, header, terms, spans, verdict, share)):
            return damaged
        by_crc = all(span.corrections for span in spans)
        cabac = header.pps.entropy_coding_mode_flag
        if terms.complete and (by_crc or (survivors[0].is_likely_exact and cabac and not verdict.valid)):
            # The CRC matches some corrections by chance, so it needs a second witness: the UDP checksum, or CABAC,
            # which seldom parses to the end of a slice that is wrong.
            is_confirmed = _explains_checksum(damaged, survivors[0].data) or (cabac and not verdict.valid)
            is_proven = by_crc and spans == damaged.spans and is_confirmed
            data, _, count = survivors[0]
            return damaged._replace(data=data, spans=(), is_proven=is_proven, macroblocks=count)
        # A slice that parses as it is may have no error that matters, so a change must look better than none.
        if verdict.valid:
            options = [Survivor(data, is_likely_exact=False, macroblocks=verdict.count), *survivors]
        else:
            options = survivors
        chosen = options[scorer(findings, damaged, [each.data for each in options]) if len(options) > 1 else 0]
        is_sure = survivors[0].is_likely_exact and terms.complete and not verdict.valid
        return damaged._replace(
            data=chosen.data, spans=() if is_sure else damaged.spans, macroblocks=chosen.macroblocks
        )

    def _doubt(self, findings: Findings, damaged: Damaged) -> None:
        data, header, terms, spans, *_ = damaged
        terms = terms._replace(tidy=self.cuts_at_empty_blocks and self.parser.encoder_is_tidy)
        parser = self.parser
        verdict = terms.parse(parser, data, header, for_flips=False)
        exposure = exposure_of(parser, verdict, spans, (findings.sources <= _REPAIRED).view(np.uint8))
        addresses, safe, _ = exposure
        findings.sources[addresses] = _DAMAGED
        if safe:
            findings.sources[addresses[:safe]] = _INTACT
        parsed = pieces(
            parser, data, len(addresses), verdict.valid and terms.complete and len(addresses) == verdict.count
        )
        findings.parsed += parsed
        findings.trusted += parsed if safe == len(addresses) else pieces(parser, data, safe, whole=False)
        has_groups = header.pps.num_slice_groups_minus1
        findings.whole += parsed if has_groups else [Piece(header.first_mb_in_slice, len(addresses), data)]
        # CABAC does not survive a flip, and a second one is unlikely where the headers had the first.
        explained = damaged.header_restored or all(span.sum_error == 0 for span in spans)
        spared = verdict.valid and terms.complete and (header.pps.entropy_coding_mode_flag or explained)
        if safe < len(addresses):
            findings.stretches.append(stretch_of(exposure, parser, verdict, is_spared=spared))
        self.on_parsed(header, len(addresses))


def _explains_checksum(damaged: Damaged, repaired: bytes) -> bool:
    errors = [span.sum_error for span in damaged.spans if span.sum_error is not None]
    change = word_sum(repaired) - word_sum(damaged.data)
    return len(errors) == len(damaged.spans) and (sum(errors) - change) % SUM_MODULUS == 0


def _less_mended(coded: CodedSlice, data: bytes) -> tuple[Span, ...]:
    """The slice's spans, now that its header has been rewritten."""
    if data == coded.data:
        return coded.spans
    first = coded.spans[0]
    error = None if first.sum_error is None else (first.sum_error - word_sum(data) + word_sum(coded.data)) % SUM_MODULUS
    changed = int.from_bytes(data) ^ int.from_bytes(coded.data)
    done = {
        8 * len(data) - 1 - bit
        for bit in range(max(8 * len(data) - 512, 0), changed.bit_length())
        if changed >> bit & 1
    }
    corrections = tuple(tuple(sorted(set(flips) - done)) for flips in first.corrections if done <= set(flips))
    return Span(first.start, first.end, error, corrections), *coded.spans[1:]
