"""An incident as the report has it: its fields, and what happened in words."""

from __future__ import annotations

from typing import Any

from receiver.diagnosis.incident import Cause, Cure, Incident, Kind, Packets
from receiver.journal import Way
from receiver.words import counted, length_of
from wire.rtp import SEQUENCE_MODULUS

_CURES = {
    Cure.RESEND: "Healed by resends",
    Cure.FEC: "Healed by repair packets",
    Cure.LATE_PACKET: "Healed by the late packets",
    Cure.REPAIR: "The bits were put right",
    Cure.KEYFRAME: "Healed by a keyframe",
    Cure.REFRESH: "Healed by a refresh",
    Cure.UNREFERENCED: "Later pictures did not depend on it",
    Cure.HARMLESS: "No frame was the worse for it",
    Cure.CAUGHT_UP: "The stream caught up",
    Cure.RESUMED: "The stream went on",
}
_SHED = {
    "repair": "the repair of {}",
    "concealment": "the best concealment of {}",
    "frames": "the showing of {}",
    "pictures": "the decoding of {}",
    "healing": "the healing of {}",
}


def _what_happened(incident: Incident) -> str:
    packets = counted(incident.packets.count, "packet") if incident.packets else "Packets"
    length = length_of(incident.duration)
    match incident.kind, incident.cause:
        case Kind.LOSS, _:
            return f"{packets} went missing."
        case Kind.REORDERING, _:
            wait = length_of(incident.packets.longest_wait if incident.packets else 0.0)
            return f"{packets} came out of order, up to {wait} late."
        case Kind.STALL, _:
            return f"Packets were held up for {length}."
        case Kind.OUTAGE, _ if incident.packets:
            return f"Nothing came for {length}, and {packets} went missing."
        case Kind.OUTAGE, _ if incident.frames:
            return f"No picture came for {length}."
        case Kind.OUTAGE, _:
            return f"Nothing came for the last {length}."
        case Kind.OVERLOAD, _:
            shed = [_SHED[work].format(counted(count, "picture")) for work, count in incident.shed.items() if count]
            return f"The receiver fell behind, and left out {'; '.join(shed)}."
        case _, Cause.SENDER:
            return f"The sender started again, after {length} of silence."
        case _, Cause.DECODER:
            return "The decoder's process failed, and was replaced."
        case _, Cause.FLIPPED_BITS:
            return f"{packets} came with flipped bits."
        case _, Cause.NO_KEYFRAME:
            return "The stream began without a keyframe."
    return "The decoder found a picture damaged or missing, though no packet showed it."


def _how_it_ended(incident: Incident) -> str:
    words = _CURES[incident.cure] if incident.cure else "It was not seen to heal"
    if incident.cure == Cure.KEYFRAME and not incident.damaged_frames:
        return "It began with a keyframe."
    if incident.healed_at is not None and incident.healed_at - incident.end >= 0.001:
        if incident.cure != Cure.UNREFERENCED:
            words += f" {length_of(incident.healed_at - incident.end)} later"
    elif incident.cure in (Cure.RESEND, Cure.FEC, Cure.LATE_PACKET) and not incident.damaged_frames:
        words += " before anything was shown"
    if incident.packets and (too_late := incident.packets.too_late.total()):
        words += f"; {counted(too_late, 'packet')} came too late to be of use"
    return f"{words}."


def _packet_fields(packets: Packets) -> dict[str, Any]:
    return {
        "ssrc": packets.ssrc,
        "sequence_numbers": {
            "first": (packets.first - packets.offset) % SEQUENCE_MODULUS,
            "last": (packets.last - packets.offset) % SEQUENCE_MODULUS,
        },
        "packets": {
            "count": packets.count,
            **{way.value: packets.found[way] for way in Way},
            "repaired": packets.repaired,
            "too_late": packets.too_late.total(),
        },
    }


def _rounded(seconds: float | None) -> float | None:
    return None if seconds is None else round(seconds, 6)


def incident_record(incident: Incident) -> dict[str, Any]:
    frames = incident.frames
    place = incident.recording
    no_packets = {"ssrc": None, "sequence_numbers": None, "packets": None}
    return {
        "kind": incident.kind.value,
        "cause": incident.cause and incident.cause.value,
        "time": round(incident.time, 6),
        "duration": round(incident.duration, 6),
        "time_of_day": _rounded(incident.time_of_day),
        "description": f"{_what_happened(incident)} {_how_it_ended(incident)}",
        **(_packet_fields(incident.packets) if incident.packets else no_packets),
        "frames": frames
        and {"first": frames.first, "last": frames.last, "count": frames.count, "damaged": frames.damaged},
        "worst_damage": incident.worst_damage,
        "healed": incident.cure is not None,
        "healed_by": incident.cure and incident.cure.value,
        "healed_time": None if incident.cure is None else _rounded(incident.healed_at or incident.end),
        "recording": place and {"file": str(place.path), "offset": round(place.offset, 6)},
    }
