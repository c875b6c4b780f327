"""The datagrams in a capture, read as a stream in bounded memory: those of UDP, in tunnels too, and RTSP's frames."""

from __future__ import annotations

import gzip
import io
import zlib
from collections.abc import Iterator

from wire import ip
from wire.capture import links, signalling, tunnels, wifi
from wire.capture.checksums import Checksums
from wire.capture.interleaved import InterleavedReader
from wire.capture.lookalike import Lookalikes
from wire.capture.records import PCAP_MAGICS, PCAPNG_MAGIC, records
from wire.capture.tcp import TcpStreams
from wire.datagram import Address
from wire.errors import MalformedError

GZIP_MAGIC = b"\x1f\x8b"
# Interfaces of one capture disagree by less than this. A longer step back is a new clock, as in joined captures.
_CLOCK_STEP = 1.0
_TELLING_FIRST_BYTES = frozenset(bytes([each]) for each in tunnels.FIRST_BYTES | signalling.FIRST_BYTES)


def is_capture(head: bytes) -> bool:
    return head[:4] in PCAP_MAGICS or head.startswith(PCAPNG_MAGIC)


def decompressed(file: io.BufferedReader) -> io.BufferedReader | gzip.GzipFile:
    return gzip.GzipFile(fileobj=file) if file.peek(2).startswith(GZIP_MAGIC) else file


class CaptureReader:
    """Iterate once for (datagram, target address); arrival times never decrease. Then read `warnings()`.

    A datagram cut by the snap length comes as far as it goes, marked `bad_fcs`.
    """

    def __init__(self, file: io.BufferedReader | gzip.GzipFile) -> None:
        self.frames = 0
        self._file = decompressed(file) if isinstance(file, io.BufferedReader) else file
        self.signalling = signalling.Signalling()  # as far as has been read, which may be a little ahead
        self._checksums = Checksums()
        self._tcp = TcpStreams(self._new_tcp_reader)
        self._from_tcp: list[ip.Addressed] = []
        self._parser = ip.IpParser(self._tcp.add)
        self._now = 0.0
        self._lookalikes = Lookalikes()
        self._fault: str | None = None
        self._snapped = self._encrypted = 0
        self._unknown_links: set[int] = set()

    def _new_tcp_reader(self, source: Address, target: Address) -> InterleavedReader:
        return InterleavedReader(source, target, self._from_tcp.append, self.signalling)

    def __iter__(self) -> Iterator[ip.Addressed]:
        return self._checksums.mend(self._until_fault())

    def _until_fault(self) -> Iterator[ip.Addressed]:
        try:
            yield from self._datagrams()
        except EOFError:
            self._fault = f"the capture is truncated after {self.frames} packets"
        except (MalformedError, gzip.BadGzipFile, zlib.error) as error:
            if not self.frames:
                raise MalformedError(f"the capture cannot be read: {error}") from error
            self._fault = f"the capture is unreadable after {self.frames} packets: {error}"
        self._tcp.advance(self._now, is_end=True)
        yield from self._from_tcp

    def warnings(self) -> list[str]:
        found = [self._fault] if self._fault else []
        if self._snapped:
            found.append(f"{self._snapped} datagrams were cut short by the snap length (capture with `tcpdump -s 0`)")
        if self._checksums.wrong_flows:
            found.append(
                "every UDP checksum of a flow is wrong, as anonymisers and some network cards leave them; "
                "that was not taken for damage"
            )
        if self._encrypted:
            found.append(f"{self._encrypted} Wi-Fi frames are encrypted (decrypt them first, as airdecap-ng does)")
        return found + [f"link type {number} is not supported" for number in sorted(self._unknown_links)]

    def _datagrams(self) -> Iterator[ip.Addressed]:
        parse, ip_offsets = self._parser.parse, links.IP_OFFSETS
        now = clock_offset = 0.0
        last_target = None
        tcp, from_tcp = self._tcp, self._from_tcp
        for link_type, time, frame, wire_length, bad_fcs in records(self._file):
            self.frames += 1
            time += clock_offset
            if time > now:
                now = self._now = time
            elif time < now - _CLOCK_STEP:
                clock_offset += now - time
            if now >= tcp.deadline:
                tcp.advance(now)
            if from_tcp:
                yield from from_tcp
                from_tcp.clear()
            if (ip_offset := ip_offsets.get(link_type)) is None:
                for each in self._wireless(link_type, frame, wire_length, now, bad_fcs):
                    yield from self._opened(each)
                continue
            start = ip_offset(frame)
            found = None if start is None else parse(frame, start, now, bad_fcs)
            if bad_fcs:
                found = self._lookalikes.restore(frame, now, found, may_end_in_fcs=True)
            elif found and start is not None and found[1] is not last_target:
                last_target = found[1]
                self._lookalikes.learn(frame, start, found)
            if found:
                if wire_length > len(frame):
                    self._snapped += found[0].bad_fcs
                if found[0].payload[:1] in _TELLING_FIRST_BYTES:
                    yield from self._opened(found)
                else:
                    yield found

    def _opened(self, found: ip.Addressed, depth: int = 0) -> list[ip.Addressed]:
        """What a tunnel's datagram carries, or else the datagram itself."""
        datagram, target = found
        if datagram.payload[:1] not in _TELLING_FIRST_BYTES:
            return [found]
        if datagram.payload[0] in signalling.FIRST_BYTES:
            self.signalling.add(datagram.payload, datagram.source or target, target, datagram.arrival)
            return [found]
        if depth >= tunnels.MAX_DEPTH or not (inner := tunnels.inner_frame(datagram.payload)):
            return [found]
        link_type, frame = inner
        if ip_offset := links.IP_OFFSETS.get(link_type):
            start = ip_offset(frame)
            inside = None if start is None else self._parser.parse(frame, start, datagram.arrival, datagram.bad_fcs)
            carried = [inside] if inside else []
        else:
            carried = self._wireless(link_type, frame, len(frame), datagram.arrival, datagram.bad_fcs)
        return [each for inside in carried for each in self._opened(inside, depth + 1)]

    def _wireless(self, link_type: int, data: bytes, wire_length: int, now: float, bad: bool) -> list[ip.Addressed]:
        if link_type not in (links.RADIOTAP, links.WIFI):
            self._unknown_links.add(link_type)
            return []
        frame = wifi.strip_radiotap(data, wire_length) if link_type == links.RADIOTAP else wifi.WifiFrame(data)
        bad |= frame.bad_fcs
        packets = [
            (start, found) for start in frame.ip_offsets() if (found := self._parser.parse(frame.data, start, now, bad))
        ]
        if bad and len(packets) < 2:
            restored = self._lookalikes.restore(
                frame.data, now, packets[0][1] if packets else None, may_end_in_fcs=False
            )
            return [restored] if restored else []
        if not bad:
            self._encrypted += not packets and frame.is_encrypted()
            for start, found in packets:
                self._lookalikes.learn(frame.data, start, found)
                self._snapped += found[0].bad_fcs
        return [found for _, found in packets]
