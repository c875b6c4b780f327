"""Judges each datagram by the tag, the UDP checksum and the link's verdict, and applies sure CRC repairs."""

from __future__ import annotations

import itertools

from receiver.packets import crc_repair
from receiver.packets.packet import Evidence, Packet, bits_apart, flipped
from wire import rtp, tag
from wire.datagram import Datagram, as_datagram, word_sum, word_sums
from wire.errors import MalformedError

SURE = 1e-4  # a correction with less doubt than this needs no confirmation
_LOOKALIKE_BITS = 2  # of the 40 before the CRC; other extensions differ in little more than the id
_SAME_SOURCE_BITS = 12  # a burst may straddle the SSRC and the extension
_UNTAGGED_RUN = 8  # so many packets in a row without the tag's look, and the sender has stopped tagging
_EXTENDED = rtp.VERSION_BITS | rtp.EXTENSION_BIT
_PLAIN = bytes([rtp.VERSION_BITS])
_OUR_LEAD = bytes([0xBE, 0xDE, 0, 2, tag.DEFAULT_ID << 4 | tag.CRC_BYTES - 1])
_OUR_OFFSET = rtp.HEADER.size + len(_OUR_LEAD)


class Integrity:
    def __init__(self, correct: bool) -> None:
        self._correct = correct
        self.thorough = True  # otherwise there is time only for single flips
        self._tag_offset: int | None = None
        self._lead = 0  # the bytes before the CRC, which tell a damaged tag from none
        self._tagged_ssrc = b""
        self._untagged = 0

    @property
    def is_tagged(self) -> bool:
        return self._tag_offset is not None and not self._untagged

    def follow(self, first: Packet) -> None:
        """A new sequence begins. That the last sender tagged its packets says nothing of this one."""
        if not first.damage and tag.find(first.data) is None:
            self._tag_offset = None
            self._untagged = 0

    def check(self, datagram: Datagram) -> Packet | None:
        """None for RTCP; raises MalformedError for what is not RTP at all."""
        data, arrival, sent_sum, _, bad_fcs = datagram
        if len(data) < rtp.HEADER.size:
            if rtp.is_rtcp(data):
                return None
            raise MalformedError("shorter than an RTP header")
        tag_offset = None
        if self._tag_offset is not None or data[0] & rtp.EXTENSION_BIT:
            if self._tag_holds(data):
                return self._believed(data, arrival)
            tag_offset = self._broken_tag(data)
        wrong_sum = sent_sum is not None and word_sum(data) != sent_sum
        if tag_offset is None and not wrong_sum and not (bad_fcs and sent_sum is None):
            return self._believed(data, arrival)
        evidence = Evidence(sent_sum if wrong_sum else None, tag_offset)
        if mended := self.corrected(data, evidence):
            try:
                if packet := self._believed(mended, arrival):
                    packet.repaired = True
                    return packet
            except MalformedError:
                pass
        return _doubted(data, arrival, evidence)

    def without_right_sums(self, datagrams: list[Datagram]) -> list[Datagram]:
        """Checks their checksums together. One that is right has no more to say, and is taken off."""
        if len(datagrams) == 1 or self._tag_offset is not None or datagrams[-1].sent_sum is None:
            return datagrams
        sums = word_sums([each.payload for each in datagrams])
        checked = []
        for datagram, total in zip(datagrams, sums, strict=True):
            data, arrival, sent_sum, source, bad_fcs = datagram
            is_right = sent_sum == total and not bad_fcs
            checked.append(as_datagram((data, arrival, None, source, False)) if is_right else datagram)
        return checked

    def unsuspected(self, datagrams: list[Datagram]) -> list[Datagram]:
        """Up to the first whose checksum is still to be heard. Where there is a tag, that speaks instead."""
        if self._tag_offset is None:
            for at, each in enumerate(datagrams):
                if each.sent_sum is not None:
                    return datagrams[:at]
        return datagrams

    def count_intact(self, run: list[Datagram]) -> int:
        """How many at the start of an unsuspected run `check` would believe as they are, and learn nothing from."""
        if (offset := self._tag_offset) is None:
            return len(run) if run[0].payload[:1] == _PLAIN else 0  # an extension may hold the first tag
        faults = [self._untagged or tag.syndrome(each.payload, offset) for each in run]
        return next(itertools.compress(itertools.count(), faults), len(run))

    def corrected(self, data: bytes, evidence: Evidence) -> bytes | None:
        """The packet as it was sent, if the CRC leaves no doubt. Doubtful corrections are left in `evidence`."""
        if not self._correct or evidence.tag_offset is None:
            return None
        if not tag.syndrome(data, evidence.tag_offset):
            return data
        found = crc_repair.corrections(data, evidence.tag_offset, self.thorough)
        if evidence.sent_sum is not None:
            confirmed = [each for each in found if word_sum(flipped(data, each.flips)) == evidence.sent_sum]
            found = [each._replace(doubt=each.doubt / 16) for each in confirmed] or found
        if found and found[0].doubt < SURE:
            return flipped(data, found[0].flips)
        evidence.corrections = tuple(each.flips for each in found)
        return None

    def _tag_holds(self, data: bytes) -> bool:
        offset = self._tag_offset
        if offset is None or tag.syndrome(data, offset):
            if (offset := tag.find(data)) is None:
                return False
            self._tag_offset = offset
            self._lead = int.from_bytes(data[offset - len(_OUR_LEAD) : offset])
        self._tagged_ssrc = data[8:12]
        self._untagged = 0
        return True

    def _broken_tag(self, data: bytes) -> int | None:
        """The offset of the CRC, if the packet seems to have been sent with one."""
        offset = self._tag_offset
        if offset is None:
            # Before any tag has held, only one that a single flip explains is taken for ours.
            if data[rtp.HEADER.size : _OUR_OFFSET] != _OUR_LEAD:
                return None
            explained = crc_repair.single_flip(tag.syndrome(data, _OUR_OFFSET), len(data), _OUR_OFFSET)
            return _OUR_OFFSET if explained else None
        if len(data) < offset + tag.CRC_BYTES:
            return None
        if bits_apart(int.from_bytes(data[offset - len(_OUR_LEAD) : offset]), self._lead) <= _LOOKALIKE_BITS:
            return offset
        if bits_apart(int.from_bytes(data[8:12]), int.from_bytes(self._tagged_ssrc)) > _SAME_SOURCE_BITS or rtp.is_rtcp(
            data
        ):
            return None
        self._untagged += 1
        if self._untagged >= _UNTAGGED_RUN:
            self._tag_offset = None
        return offset if data[0] & rtp.EXTENSION_BIT else None

    @staticmethod
    def _believed(data: bytes, arrival: float) -> Packet | None:
        first, second, seq, timestamp, ssrc = rtp.HEADER.unpack_from(data)
        if second in rtp.RTCP_TYPES and rtp.is_rtcp(data):
            return None
        # The usual headers, bare or with an extension, are read here: this is much of what a clean stream costs.
        start = rtp.HEADER.size
        if first == _EXTENDED and len(data) >= start + 4:
            start += 4 + 4 * (data[start + 2] << 8 | data[start + 3])
        elif first != rtp.VERSION_BITS:
            start = len(data)
        if start >= len(data):
            return Packet(data, arrival, *rtp.parse(data))
        return Packet(data, arrival, second >= rtp.MARKER_BIT, second & 0x7F, seq, timestamp, ssrc, data[start:], start)


def _doubted(data: bytes, arrival: float, evidence: Evidence) -> Packet:
    _, second, seq, timestamp, ssrc = rtp.HEADER.unpack_from(data)
    return Packet(data, arrival, second >= rtp.MARKER_BIT, second & 0x7F, seq, timestamp, ssrc, b"", 0, evidence)
