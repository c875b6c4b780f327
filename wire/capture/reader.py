"""The datagrams in a capture, read as a stream in bounded memory: those of UDP, in tunnels too, and RTSP's frames."""

from __future__ import annotations

import gzip
import io
import zlib
from collections.abc import Iterator

from wire import ip, rtp
from wire.capture import links, signalling, tunnels, wifi
from wire.capture.checksums import Checksums
from wire.capture.interleaved import InterleavedReader
from wire.capture.lookalike import Lookalikes
from wire.capture.records import PCAP_MAGICS, PCAPNG_MAGIC, Record, records
from wire.capture.tcp import TcpStreams
from wire.capture.template import Template
from wire.datagram import Address, Datagram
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
        self._clock_offset = 0.0
        self._last_target: Address | None = None
        self._template: Template | None = None  # of the last flow that had two frames in a row
        self._lookalikes = Lookalikes()
        self._fault: str | None = None
        self._snapped = self._encrypted = 0
        self._unknown_links: set[int] = set()

    def _new_tcp_reader(self, source: Address, target: Address) -> InterleavedReader:
        return InterleavedReader(source, target, self._from_tcp.append, self.signalling)

    def __iter__(self) -> Iterator[ip.Addressed]:
        return ((datagram, target) for datagrams, target in self.runs() for datagram in datagrams)

    def runs(self) -> Iterator[ip.Run]:
        """The same datagrams, with those of one picture together."""
        return self._checksums.mend(self._until_fault())

    def _until_fault(self) -> Iterator[ip.Run]:
        try:
            yield from self._runs()
        except EOFError:
            self._fault = f"the capture is truncated after {self.frames} packets"
        except (MalformedError, gzip.BadGzipFile, zlib.error) as error:
            if not self.frames:
                raise MalformedError(f"the capture cannot be read: {error}") from error
            self._fault = f"the capture is unreadable after {self.frames} packets: {error}"
        self._tcp.advance(self._now, is_end=True)
        yield from (([datagram], target) for datagram, target in self._from_tcp)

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

    def _runs(self) -> Iterator[ip.Run]:
        """A run is given as soon as it is known to have ended, since the next frame of a pipe may be long in coming."""
        run: list[Datagram] = []
        target = ("", 0)
        stamp = b""  # the run's RTP timestamp and SSRC
        try:
            for record in records(self._file):
                self.frames += 1
                now = record[1] + self._clock_offset
                if now >= self._now:
                    self._now = now
                else:
                    now = self._hold_clock(now)
                template = self._template
                datagram = template.read(record, now) if template and now < self._tcp.deadline else None
                if run and not (datagram and datagram.payload[4:12] == stamp):
                    yield run, target
                    run = []
                if not (template and datagram):
                    yield from (([each], its_target) for each, its_target in self._read_any(record))
                    continue
                if not run:
                    stamp = datagram.payload[4:12]
                    target = template.target
                run.append(datagram)
                if datagram.payload[1] >= rtp.MARKER_BIT or len(run) == rtp.MAX_RUN:
                    yield run, target
                    run = []
        except Exception:
            if run:
                yield run, target
            raise
        if run:
            yield run, target

    def _hold_clock(self, earlier: float) -> float:
        if earlier < self._now - _CLOCK_STEP:
            self._clock_offset += self._now - earlier
        return self._now

    def _read_any(self, record: Record) -> list[ip.Addressed]:
        if self._now >= self._tcp.deadline:
            self._tcp.advance(self._now)
        link_type, _, frame, wire_length, bad_fcs = record
        if link_type in links.IP_OFFSETS:
            found = self._wired(link_type, frame, wire_length, bad_fcs)
        else:
            found = self._wireless(link_type, frame, wire_length, self._now, bad_fcs)
        opened = [inside for each in found for inside in self._opened(each)]
        from_tcp = self._from_tcp.copy()
        self._from_tcp.clear()
        return from_tcp + opened

    def _wired(self, link_type: int, frame: bytes, wire_length: int, bad_fcs: bool) -> list[ip.Addressed]:
        start = links.IP_OFFSETS[link_type](frame)
        found = None if start is None else self._parser.parse(frame, start, self._now, bad_fcs)
        if bad_fcs:
            found = self._lookalikes.restore(frame, self._now, found, may_end_in_fcs=True)
        elif found and start is not None:
            if found[1] is not self._last_target:
                self._last_target = found[1]
                self._lookalikes.learn(frame, start, found)
            elif Template.suits(frame, start):
                self._template = Template(link_type, frame, start, found)
        if found and wire_length > len(frame):
            self._snapped += found[0].bad_fcs
        return [found] if found else []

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
