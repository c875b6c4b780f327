"""The sound that a session description offers."""

from __future__ import annotations

from wire.errors import InputError, MalformedError, UnsupportedError
from wire.sdp_sections import MEDIA, NUMBER, Section, format_parameters
from wire.sound.payloads import SoundDescription, read_type


def _read_track(session: Section, section: Section) -> SoundDescription:
    if not (media := MEDIA.match(section.media)) or int(media[2]) > 0xFFFF:
        raise MalformedError("its 'm=' line is not valid")
    if "SAVP" in media[3].upper():
        raise UnsupportedError("it is SRTP")
    names = section.by_payload_type("rtpmap")
    formats = section.by_payload_type("fmtp")
    listed = [int(word) for word in media[4].split() if NUMBER.fullmatch(word)]
    types = []
    refusal: InputError | None = None
    for number in (number for number in dict.fromkeys([*listed, *names]) if number < 128):
        try:
            types.append(read_type(number, names.get(number), format_parameters(formats.get(number, ""))))
        except InputError as error:
            refusal = refusal or error
    if not types:
        raise refusal or MalformedError("it has no payload type")
    return SoundDescription(
        types=tuple(types),
        host=section.host or session.host,
        port=int(media[2]),
        rtcp_port=section.rtcp_port,
        control=section.first("control"),
    )


def read_sound(session: Section, sections: list[Section]) -> tuple[SoundDescription | None, tuple[str, ...]]:
    """With why each other track is left out.

    A camera's track for its loudspeaker is `sendonly` (ONVIF), so any other goes first.
    """
    audios = [each for each in sections if each.media.lower().startswith("audio") and not each.values("inactive")]
    sound = None
    left_out = []
    for section in sorted(audios, key=lambda each: bool(each.values("sendonly"))):
        try:
            found = _read_track(session, section)
        except InputError as error:
            left_out.append(f"a track of the SDP cannot be carried: {error}")
            continue
        if sound and not section.values("sendonly"):
            left_out.append("the SDP has several tracks, and only the first is taken")
        sound = sound or found
    return sound, tuple(dict.fromkeys(left_out))
