"""Session descriptions (RFC 8866) of H.264 (RFC 6184, 8.2) and H.265 (RFC 7798, 7.2): read and written."""

from __future__ import annotations

import base64
import binascii
import ipaddress
import re
from collections.abc import Sequence
from dataclasses import dataclass, field, replace

from wire import orientation, rtp, tag
from wire.codecs import H264, H265
from wire.errors import MalformedError, UnsupportedError
from wire.h265 import nal as h265
from wire.sdp_sections import MEDIA, NUMBER, Section, format_parameters, read_lines, read_sections
from wire.sound.description import read_sound
from wire.sound.payloads import SoundDescription

MAX_BYTES = 256 << 10  # a browser's offer, the longest kind, has about 10 KiB
MAX_PARAMETER_SETS = 32 + 256  # as many as there are ids

_SPS = 7
_PPS = 8
_MPEG_TS_PAYLOAD_TYPE = 33
_H264_NAMES = ("H264", "H.264")
_H265_NAMES = ("H265", "H.265", "HEVC")
_H265_SPROPS = {h265.VPS: "sprop-vps", h265.SPS: "sprop-sps", h265.PPS: "sprop-pps"}


@dataclass(frozen=True)
class RecoveryTypes:
    """The payload types that help to recover the video's packets."""

    rtx: frozenset[tuple[int, int]] = frozenset()  # each with the type that it resends (RFC 4588, 8.1)
    red: frozenset[int] = frozenset()  # RFC 2198
    ulpfec: frozenset[int] = frozenset()  # RFC 5109


@dataclass(frozen=True)
class VideoDescription:
    """The first H.264 video of a session or, if it has none, the first H.265 video, or else the first MPEG-TS."""

    host: str | None = None
    port: int = 0  # 0 in RTSP, which agrees on ports later
    payload_types: frozenset[int] = frozenset()
    parameter_sets: tuple[bytes, ...] = ()
    rtcp_port: int | None = None  # RFC 3605
    senders: tuple[str, ...] = ()  # the only ones to be heard, as in source-specific multicast (RFC 4570)
    control: str | None = None  # RTSP's URL for the video
    session_control: str | None = None
    recovery_types: RecoveryTypes = RecoveryTypes()
    clock_rate: int = rtp.CLOCK_RATE
    orientation_extensions: tuple[orientation.OrientationExtension, ...] = ()
    sound: SoundDescription | None = None
    sound_left_out: tuple[str, ...] = field(default=(), compare=False)  # why, for each other track
    warnings: tuple[str, ...] = field(default=(), compare=False)


def is_sdp(head: bytes) -> bool:
    lines = read_lines(head)
    return ("v", "0") in lines or any(kind == "m" and MEDIA.match(value) for kind, value in lines)


def _is_h264_set(nal: bytes) -> bool:
    return nal[0] & 0x9F in (_SPS, _PPS)


def _is_h265_set(nal: bytes) -> bool:
    return h265.has_valid_header(nal) and h265.nal_type(nal) in h265.PARAMETER_SET_TYPES


def _parameter_sets(name: str, sprop: str, warnings: list[str]) -> list[bytes]:
    found = []
    for item in filter(None, (part.strip().rstrip("=") for part in sprop.split(","))):
        try:
            decoded = base64.b64decode(item + "=" * (-len(item) % 4), altchars="-_", validate=True)
        except (binascii.Error, ValueError):
            decoded = b""
        # Some cameras put start codes in, and some both sets in one item.
        nals = [nal.rstrip(b"\0") for nal in decoded.split(b"\0\0\1")]
        usable = [nal for nal in nals if len(nal) > 1 and (_is_h264_set(nal) or _is_h265_set(nal))]
        if not usable:
            warnings.append(f"ignoring {item[:40]!r} in {name}: it is not a parameter set in base64")
        found += usable
    return found


def _recovery_types(names: dict[int, str], formats: dict[int, str]) -> RecoveryTypes:
    """An RTX type without a usable `apt` is left for the packets to tell."""

    def named(name: str) -> frozenset[int]:
        return frozenset(number for number in names if names[number] == name and number < 128)

    apts = {number: format_parameters(formats.get(number, "")).get("apt", "") for number in named("RTX")}
    resent = {number: int(apt) for number, apt in apts.items() if NUMBER.fullmatch(apt) and int(apt) < 128}
    return RecoveryTypes(rtx=frozenset(resent.items()), red=named("RED"), ulpfec=named("ULPFEC"))


def _clock_rate(rtpmap: str) -> int:
    stated = re.match(r"[^/]*/\s*([1-9][0-9]{1,9})(?![0-9.,a-zA-Z])", rtpmap)
    return int(stated[1]) if stated else rtp.CLOCK_RATE


def _read_video(session: Section, section: Section, needed_names: Sequence[str]) -> VideoDescription:
    if not (media := MEDIA.match(section.media)) or int(media[2]) > 0xFFFF:
        raise MalformedError(f"the SDP line 'm={section.media[:60]}' should be like 'm=video 5004 RTP/AVP 96'")
    if "SAVP" in media[3].upper():
        raise UnsupportedError("the SDP describes SRTP, which is not supported")
    names = {key: value.partition("/")[0].strip().upper() for key, value in section.by_payload_type("rtpmap").items()}
    listed = [int(word) for word in media[4].split() if NUMBER.fullmatch(word)]
    chosen = [number for number, name in names.items() if name in _H264_NAMES + _H265_NAMES]
    if not any(names[number] in needed_names for number in chosen):
        chosen = []
    if not chosen and "MP2T" in needed_names:
        chosen = [each for each in listed if names.get(each, "MP2T" * (each == _MPEG_TS_PAYLOAD_TYPE)) == "MP2T"]
    if not chosen:  # with no rtpmap, a dynamic type may well be one of ours: the packets will tell
        chosen = [number for number in listed if number >= rtp.FIRST_DYNAMIC_TYPE and number not in names]
    elif not set(chosen) & set(listed):  # the two lines disagree, so take either
        chosen += [number for number in listed if number not in names]
    if not (chosen := [number for number in dict.fromkeys(chosen) if number < 128]):
        found = next(iter(names.values()), f"payload type{media[4][:20]}")
        raise UnsupportedError(f"the SDP's video is {found[:40]}, not H.264 or H.265")

    formats = section.by_payload_type("fmtp")
    parameters = {number: format_parameters(formats.get(number, "")) for number in chosen}
    if not (chosen := [number for number in chosen if parameters[number].get("packetization-mode") != "2"]):
        raise UnsupportedError("the SDP asks for interleaved mode (packetization-mode=2), which is not supported")
    if not (chosen := [number for number in chosen if not parameters[number].get("sprop-max-don-diff", "").strip("0")]):
        raise UnsupportedError("the SDP asks for decoding order numbers (sprop-max-don-diff), which are not supported")
    warnings: list[str] = []
    # Each type may have its own sets under the same ids (RFC 6184, 8.3). The last hold, so the first type's go last.
    chosen.sort(key=[*listed, *chosen].index, reverse=True)
    found_sets = [
        nal
        for number in chosen
        for name in ("sprop-parameter-sets", *_H265_SPROPS.values())
        for nal in _parameter_sets(name, parameters[number].get(name, ""), warnings)
    ]
    distinct = [*dict.fromkeys(reversed(found_sets))][::-1]
    parameter_sets = sorted(distinct, key=lambda nal: nal[0] & 0x1F)  # in either codec, each before those that need it
    filters = [value.split() for value in section.values("source-filter") or session.values("source-filter")]
    return VideoDescription(
        host=section.host or session.host,
        port=int(media[2]),
        payload_types=frozenset(chosen),
        parameter_sets=tuple(parameter_sets[:MAX_PARAMETER_SETS]),
        rtcp_port=section.rtcp_port,
        senders=tuple(host for words in filters if words and words[0].lower() == "incl" for host in words[4:]),
        control=section.first("control"),
        session_control=session.first("control"),
        recovery_types=_recovery_types(names, formats),
        clock_rate=_clock_rate(section.by_payload_type("rtpmap").get(chosen[-1], "")),
        orientation_extensions=orientation.from_extmaps(section.values("extmap") + session.values("extmap")),
        warnings=tuple(warnings),
    )


def read(data: bytes) -> VideoDescription:
    if len(data) > MAX_BYTES:
        raise MalformedError(f"the SDP is longer than {MAX_BYTES >> 10} KiB")
    session, *sections = read_sections(data)
    sound, left_out = read_sound(session, sections)
    videos = [section for section in sections if section.media.lower().startswith("video")]
    for needed_names in (_H264_NAMES, _H264_NAMES + _H265_NAMES, (*_H264_NAMES, *_H265_NAMES, "MP2T")):
        refusal = None
        for section in videos:
            try:
                return replace(_read_video(session, section, needed_names), sound=sound, sound_left_out=left_out)
            except (UnsupportedError, MalformedError) as error:
                refusal = refusal or error
    raise refusal or MalformedError("the SDP describes no video (it has no 'm=video' line)")


def _base64(nals: Sequence[bytes]) -> str:
    return b",".join(map(base64.b64encode, nals)).decode()


def _h264_parameters(parameter_sets: Sequence[bytes], profile_level_id: str) -> list[str]:
    parameters = ["packetization-mode=1"]
    if sps := next((nal for nal in parameter_sets if len(nal) > 3 and nal[0] & 0x1F == _SPS), None):
        profile_level_id = sps[1:4].hex()
    if profile_level_id:
        parameters.append(f"profile-level-id={profile_level_id}")
    if parameter_sets:
        parameters.append(f"sprop-parameter-sets={_base64(parameter_sets)}")
    return parameters


def _h265_parameters(parameter_sets: Sequence[bytes]) -> list[str]:
    parameters = []
    for kind, name in _H265_SPROPS.items():
        if nals := [nal for nal in parameter_sets if h265.nal_type(nal) == kind]:
            parameters.append(f"{name}={_base64(nals)}")
    return parameters


def write(
    host: str,
    port: int,
    payload_type: int = 96,
    parameter_sets: Sequence[bytes] = (),
    *,
    codec: str = H264,
    profile_level_id: str = "",
    tagged: bool = False,
    feedback: bool = False,
    attributes: Sequence[str] = (),
    multicast_ttl: int = 1,
) -> str:
    """An SPS overrides `profile_level_id`. `attributes` are further lines for the video, without their `a=`.

    `feedback` offers NACK and PLI. RFC 4585, 4.2 wants RTP/AVPF for that, but live555 refuses such an `m=` line.
    """
    family, loopback = ("IP6", "::1") if ":" in host else ("IP4", "127.0.0.1")
    try:
        scope = f"/{multicast_ttl}" if ipaddress.IPv4Address(host).is_multicast else ""
    except ValueError:
        scope = ""
    video = [f"rtpmap:{payload_type} {'H265' if codec == H265 else 'H264'}/{rtp.CLOCK_RATE}"]
    parameters = (
        _h265_parameters(parameter_sets) if codec == H265 else _h264_parameters(parameter_sets, profile_level_id)
    )
    if parameters:
        video.append(f"fmtp:{payload_type} {';'.join(parameters)}")
    if tagged:
        video.append(f"extmap:{tag.DEFAULT_ID} {tag.URI}")
    if feedback:
        video += [f"rtcp-fb:{payload_type} nack", f"rtcp-fb:{payload_type} nack pli"]
    lines = ["v=0", f"o=- 0 0 IN {family} {loopback}", "s=rtpmend", f"c=IN {family} {host}{scope}", "t=0 0"]
    lines += [f"m=video {port} RTP/AVP {payload_type}", *(f"a={line}" for line in [*video, *attributes])]
    return "".join(line + "\r\n" for line in lines)
