"""The video of a transport stream becomes NAL units, with its losses counted in transport packets.

Rules:
- A PES packet's units go on together, once it has ended: at its stated length, at the next one's start or, live, at a
  stuffed packet, if that has proved a sure sign.
- A unit is cut at a gap. The units after a gap have no PES header, so they wait for the next, whose DTS shows which
  picture they belong to. Those that it leaves in doubt are dropped.
- A loss of 16 packets does not show in the counter. So unless RTP's sequence numbers or the PES packet's length vouch
  for a picture, it `needs_proof`; and where the DTS skips, `timing/unnumbered.py` asks the headers.
"""

from __future__ import annotations

import copy
from typing import Self

from receiver.codecs.coded import Carriage, Unit
from receiver.codecs.wrapped.decode_times import DecodeTimes, Step
from receiver.codecs.wrapped.headless import HeadlessUnits
from receiver.codecs.wrapped.lost_packets import LostPackets
from receiver.codecs.wrapped.open_pes import OpenPes
from receiver.codecs.wrapped.splitter import EndSign, Splitter, begins_unit
from receiver.packets.packet import Packet
from wire import rtp
from wire.errors import MalformedError, UnsupportedError
from wire.mpegts import pes
from wire.mpegts.demultiplexer import COUNTER_MODULUS, MAX_EARLY_PACKETS, Demultiplexer, Piece

MAX_END_WAIT = 0.25  # seconds for which other PIDs go on, after which a stuffed packet is taken for the end
POSITIONS = 2 * MAX_EARLY_PACKETS  # for each datagram


class TransportStream:
    def __init__(self, program: int | None, *, is_live: bool, is_numbered: bool) -> None:
        """`is_numbered` says that RTP counts the datagrams."""
        self._demultiplexer = Demultiplexer(program)
        self._splitter = Splitter()
        self._times = DecodeTimes(is_live)
        self._stuffing = EndSign()
        self._is_live = is_live
        self._is_numbered = is_numbered
        self._pid: int | None = None
        self._pes = OpenPes(is_cut=True, is_stale=True)
        self._header: Piece | None = None  # the start of a PES header that spans packets
        self._headless = HeadlessUnits()
        self._lost = LostPackets()
        self._had_ended = False  # the PES packet before the gap
        self._restarts = True
        self._unusable = 0  # datagrams
        self._other_gaps = 0
        self._heard = 0.0
        self._position = 0  # of the latest packet
        self._units: list[Unit] = []

    def copy(self) -> Self:
        twin = copy.copy(self)
        twin._demultiplexer = self._demultiplexer.copy()
        twin._splitter = self._splitter.copy()
        twin._times = self._times.copy()
        twin._stuffing = copy.copy(self._stuffing)
        twin._pes = copy.copy(self._pes)
        twin._headless = self._headless.copy()
        twin._lost = copy.copy(self._lost)
        twin._units = []
        return twin

    @property
    def has_open_unit(self) -> bool:
        return bool(self._splitter) and not self._pes.is_cut

    @property
    def has_ended_unit(self) -> bool:
        return self._seems_ended

    @property
    def refusal(self) -> UnsupportedError | None:
        return UnsupportedError(self.why_no_picture()) if self._demultiplexer.programs.foreign_video else None

    def why_no_picture(self) -> str | None:
        if self._demultiplexer.is_scrambled:
            return "the video in the MPEG-TS is scrambled"
        programs = self._demultiplexer.programs
        return None if programs.chosen else programs.why_no_video()

    def push(self, packet: Packet) -> list[Unit]:
        self._unusable += packet.lost_before
        if packet.damage:
            self._unusable += 1
        elif packet.payload:
            pieces = self._demultiplexer.push(packet.payload, self._unusable)
            self._unusable = 0
            for position, piece in enumerate(pieces, packet.seq * POSITIONS):
                self._add(piece, position, packet.arrival)
            if pieces:
                self._heard = packet.arrival
            elif self._is_live and packet.arrival > self._heard + MAX_END_WAIT and self._seems_ended:
                self._close(is_complete=True)
        return self._take()

    def flush(self) -> list[Unit]:
        if not self._pes.is_cut:
            self._close(is_complete=self._seems_ended)
        return self._take()

    def _take(self) -> list[Unit]:
        units = self._units
        self._units = []
        return units

    @property
    def _seems_ended(self) -> bool:
        return self._pes.seems_ended(self._stuffing)

    def _add(self, piece: Piece, position: int, arrival: float) -> None:
        if piece.stream.pid != self._pid:
            self._change_stream(piece.stream.pid)
        if self._header:
            piece = self._joined(self._header, piece)
        if piece.starts:
            if (data := self._start(piece, arrival)) is None:
                return
        else:
            data = piece.data
            if piece.lost or self._pes.is_stuffed or self._pes.is_closed:
                self._go_on_after_break(piece)
        current = self._pes
        self._position = position
        current.packets += 1
        current.received_bytes += len(data)
        current.is_stuffed = piece.is_stuffed or data.endswith(b"\0\0\0\0")
        if not current.is_stale:
            self._splitter.add(data, position, arrival)
        if self._splitter.is_full:
            self._note_gap(1, is_bounded=True)
        elif self._is_live and current.is_stuffed and self._stuffing.is_proven and self._seems_ended:
            self._close(is_complete=True)

    def _change_stream(self, pid: int) -> None:
        self._units += self.flush()
        self._splitter.take_all(is_complete=False)
        self._headless = HeadlessUnits()
        self._pid = pid
        self._pes = OpenPes(is_cut=True, is_stale=True)
        self._header = None
        self._times = DecodeTimes(self._is_live)
        self._stuffing = EndSign()
        self._restarts = True

    def _joined(self, start: Piece, piece: Piece) -> Piece:
        self._header = None
        if piece.lost or piece.starts:
            return piece._replace(lost=start.lost + 1 + piece.lost, is_counted=True)
        return start._replace(data=start.data + piece.data, is_stuffed=piece.is_stuffed)

    def _go_on_after_break(self, piece: Piece) -> None:
        """For a packet that starts no PES packet, and follows a gap or what seemed the end of one."""
        if piece.lost:
            self._note_gap(piece.lost, piece.is_bounded)
            return
        if self._pes.is_stuffed:
            self._stuffing.note(was_right=False)
        if self._pes.is_closed and begins_unit(piece.data):
            self._pes.is_closed = False
        elif self._pes.is_closed:
            self._note_gap(1, is_bounded=False)

    def _note_gap(self, packets: int, is_bounded: bool) -> None:
        if not self._pes.is_cut:
            self._had_ended = self._seems_ended
            self._lost.gap_is_bounded = True
        self._close(is_complete=self._seems_ended)
        self._pes.is_cut = True
        self._pes.is_closed = False
        self._pes.is_stuffed = False
        self._headless.note_gap()
        self._lost.note_gap(packets, is_bounded)
        self._is_numbered &= is_bounded  # packets are lost before RTP numbers them

    def _close(self, *, is_complete: bool) -> None:
        units = self._splitter.take_all(is_complete=is_complete)
        if units:
            units[-1].marker = is_complete
        self._pes.is_closed = True
        self._hand_on(units)

    def _hand_on(self, units: list[Unit]) -> None:
        current = self._pes
        if not units:
            return
        units[0].lost_before = self._lost.take()
        if current.is_cut:
            self._headless.add(units)
            return
        is_vouched_for = self._is_numbered or current.received_bytes == current.stated_bytes
        self._stamp(units, current.timestamp, current.carriage._replace(needs_proof=not is_vouched_for))

    def _stamp(self, units: list[Unit], timestamp: int | None, carriage: Carriage) -> None:
        carriage = carriage._replace(packets=self._pes.packets, lost_in_all=self._lost.in_all)
        for unit in units:
            unit.timestamp = timestamp
            unit.carriage = carriage
        if units and self._restarts:
            units[0].restarts = True
            units[0].lost_before = 0
            self._restarts = False
        self._units += units

    def _start(self, piece: Piece, arrival: float) -> bytes | None:
        """Returns what follows the PES header, unless that is faulty or goes on in the next packet."""
        try:
            header = pes.read_header(piece.data)
        except MalformedError:
            self._note_gap(piece.lost + 1, piece.is_bounded or not piece.lost)
            return None
        if header is None:
            self._header = piece
            return None
        self._demultiplexer.is_scrambled |= header.is_scrambled
        data = piece.data[header.size :]
        step = self._times.step_to(header.dts, arrival)
        is_unbroken = self._seems_ended and step.ticks > 0 and not step.most_skipped and not piece.is_counted
        if piece.lost and not is_unbroken:
            self._note_gap(piece.lost, piece.is_bounded)
        follows_gap = self._pes.is_cut
        if header.is_scrambled or (follows_gap and step.ticks < 0 and not piece.is_random_access):
            self._note_gap(1, is_bounded=True)
            self._pes.is_stale = True
            return None
        if follows_gap:
            self._end_after_gap(step)
        else:
            self._end(goes_on=bool(data) and not begins_unit(data))
        self._restarts |= step.is_jump and (follows_gap or piece.is_discontinuous)
        self._begin(header, step, arrival, follows_gap)
        return data

    def _end(self, *, goes_on: bool) -> None:
        """A PES packet may end inside a unit."""
        current = self._pes
        self._lost.note_pes(current.packets)
        if current.is_stuffed:
            self._stuffing.note(was_right=not goes_on)
        if goes_on and current.is_closed:
            self._lost.pending += 1
        elif goes_on:
            self._hand_on(self._splitter.take_ended())
        else:
            self._close(is_complete=True)

    def _end_after_gap(self, step: Step) -> None:
        """The next header has come, and its `step` tells whose the headless units are."""
        is_next = not self._pes.is_closed and bool(self._splitter)  # to the header, with no gap between
        self._close(is_complete=True)
        timestamp = self._pes.timestamp
        carriage = self._pes.carriage._replace(needs_proof=not self._is_numbered, suspected_pictures=0)
        is_same_picture = not step.skipped and not self._had_ended
        is_one_picture = is_same_picture or (self._had_ended and step.skipped <= 1)
        if step.ticks <= 0 or timestamp is None or not (is_one_picture or is_next):
            self._headless.drop_all()
        elif not is_one_picture:
            self._headless.drop_all_but_last_run()
        units, lost = self._headless.take()
        self._lost.pending += lost
        if step.ticks > 0 and timestamp is not None and is_same_picture:
            if self._lost.pending and not step.most_skipped:  # the gap is this picture's alone
                lost = self._lost.take()
                units.append(Unit(b"", lost_before=lost, first_seq=self._position, last_seq=self._position))
        elif units and timestamp is not None:
            places = max(step.skipped, 1)
            ticks = round(step.ticks * places / (places + 1))
            timestamp = (timestamp + ticks) % rtp.TIMESTAMP_MODULUS
            carriage = carriage._replace(decode_time=self._times.seconds + ticks / rtp.CLOCK_RATE, is_guessed=True)
        self._lost.add_hidden(step, units)
        self._stamp(units, timestamp, carriage)

    def _begin(self, header: pes.PesHeader, step: Step, arrival: float, follows_gap: bool) -> None:
        is_suspect = step.skipped > 0 and not follows_gap and not self._is_numbered
        others_lost = self._demultiplexer.other_gaps != self._other_gaps
        self._other_gaps = self._demultiplexer.other_gaps
        is_regular = self._times.is_regular
        self._times.advance(header.dts, arrival, step, follows_gap)
        carriage = Carriage(
            decode_time=self._times.seconds,
            suspected_pictures=step.skipped if is_suspect else 0,
            suspected_packets=max(self._lost.hidden(step, counted=0), COUNTER_MODULUS) if is_suspect else 0,
            is_regular=is_regular,
            others_lost=others_lost,
        )
        timestamp = self._pes.timestamp if header.pts is None else header.pts % rtp.TIMESTAMP_MODULUS
        self._pes = OpenPes(timestamp=timestamp, stated_bytes=header.payload_bytes, carriage=carriage)
