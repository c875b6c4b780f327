"""Puts the stages' own records into the journal's terms."""

from __future__ import annotations

from receiver.codecs.wrapped.transport import POSITIONS
from receiver.journal import HandedOn, Journal, Shown
from receiver.packets.packet import Origin, Packet
from receiver.timing.decoded import Decoded


def note_packets(journal: Journal, packets: list[Packet]) -> None:
    """Of the late ones, the ledger has told."""
    for packet in packets:
        if packet.is_late:
            continue
        facts = HandedOn(
            seq=packet.seq,
            arrival=packet.arrival,
            timestamp=packet.timestamp if packet.payload and not packet.damage else None,
            ssrc=packet.ssrc,
            size=len(packet.data),
            lost_before=packet.lost_before,
            restarts=packet.restarts,
            is_damaged=packet.damage is not None,
            is_repaired=packet.repaired,
            is_bare=packet.origin is Origin.BARE,
        )
        journal.note_packet(facts)


def note_shown(journal: Journal, decoded: Decoded | None) -> None:
    if decoded is None:
        journal.note_shown(None)
        return
    picture = decoded.picture
    coded = picture.coded
    carriage = coded.carriage
    per_packet = POSITIONS if carriage and carriage.packets else 1
    facts = Shown(
        first_seq=coded.first_seq // per_packet,
        last_seq=coded.last_seq // per_packet,
        arrival=coded.arrival if coded.timestamp is not None or coded.arrival else None,
        timestamp=None if carriage and carriage.is_guessed else coded.timestamp,
        is_wrapped=carriage is not None,
        damaged_packets=coded.damaged_packets,
        is_refreshed=picture.prediction.refreshed_from is not None,
        starts_refresh=picture.header is not None and picture.header.starts_refresh,
    )
    journal.note_shown(facts)
