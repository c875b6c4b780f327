"""The payload types of sound that an SDP can name, how each is unpacked, and how we pack and describe our own."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from typing import NamedTuple

from wire.bits import BitReader
from wire.errors import MalformedError, UnsupportedError
from wire.rtp import RtpPacket
from wire.sound import aac, g711, latm, mpeg4_generic, opus
from wire.sound.format import A_LAW, AAC, MU_LAW, OPUS, CodedSound, SoundFormat

Depacketizer = Callable[[RtpPacket], list[CodedSound]]  # raises InputError

MAX_CLOCK_RATE = 192_000
MAX_CONFIG_DIGITS = 256
DYNAMIC_TYPE = 97
_G711_NAMES = {"PCMU": MU_LAW, "PCMA": A_LAW, "G711U": MU_LAW, "G711A": A_LAW}
STATIC_NAMES = {0: "PCMU", 3: "GSM", 4: "G723", 8: "PCMA", 9: "G722", 10: "L16", 11: "L16", 14: "MPA", 18: "G729"}
_OTHER_HEADER_FIELDS = (
    "ctsdeltalength",
    "dtsdeltalength",
    "randomaccessindication",
    "streamstateindication",
    "auxiliarydatasizelength",
)


class SoundType(NamedTuple):
    """One payload type."""

    number: int
    clock_rate: int
    format: SoundFormat | None  # None if only its packets say
    au_headers: mpeg4_generic.HeaderLayout | None = None
    latm_config: latm.MuxConfig | None = None
    has_config_in_band: bool = False  # LATM's

    def depacketizer(self) -> Depacketizer:
        format = self.format
        if format is None or self.latm_config:
            return latm.Depacketizer(self.latm_config, self.has_config_in_band).frames
        if self.au_headers:
            return mpeg4_generic.Depacketizer(format, self.au_headers).frames
        if format.is_g711:
            return lambda packet: g711.frames(format, packet.payload)
        return lambda packet: opus.frames(packet.payload)


class SoundDescription(NamedTuple):
    """The first track of a session that we can carry."""

    types: tuple[SoundType, ...]
    host: str | None = None
    port: int = 0
    rtcp_port: int | None = None
    control: str | None = None


def _number(text: str | None, default: int) -> int:
    return int(text) if text and text.isascii() and text.isdigit() and len(text) < 8 else default


def _config_bits(text: str) -> BitReader:
    try:
        return BitReader(bytes.fromhex(text[:MAX_CONFIG_DIGITS]))
    except ValueError:
        raise MalformedError("AAC's config is not hexadecimal") from None


def read_type(number: int, rtpmap: str | None = None, parameters: Mapping[str, str] | None = None) -> SoundType:
    """From what follows the number in `a=rtpmap`, and the parameters in `a=fmtp`. Raises InputError."""
    parameters = parameters or {}
    name, rate_text, channels_text, *_ = [part.strip() for part in (rtpmap or "").split("/")] + ["", ""]
    name = name.upper() or STATIC_NAMES.get(number, f"payload type {number}")
    rate = _number(rate_text, g711.RATE)
    channels = _number(channels_text, 1)
    if name in _G711_NAMES:
        return SoundType(number, rate, g711.sound_format(_G711_NAMES[name], rate, channels))
    if not 0 < rate <= MAX_CLOCK_RATE:
        raise MalformedError(f"a clock of {rate} Hz is not possible")
    if name == "OPUS":
        return SoundType(number, rate if rate_text else opus.RATE, opus.FORMAT)
    config = parameters.get("config")
    if name == "MPEG4-GENERIC":
        format = aac.read_config(_config_bits(config)) if config else aac.sound_format(rate, channels)
        return SoundType(number, rate, format, au_headers=_au_headers(parameters))
    if name == "MP4A-LATM":
        mux = latm.read_config(_config_bits(config), may_be_cut=True) if config else None
        is_in_band = not mux or parameters.get("cpresent") == "1"
        return SoundType(number, rate, mux.format if mux else None, latm_config=mux, has_config_in_band=is_in_band)
    raise UnsupportedError(f"{name[:20]!r} is not G.711, AAC or Opus")


def _au_headers(parameters: Mapping[str, str]) -> mpeg4_generic.HeaderLayout:
    if any(_number(parameters.get(name), 0) for name in _OTHER_HEADER_FIELDS):
        raise UnsupportedError("AAC with more than a size and an index in its AU headers is not supported")
    if "sizelength" not in parameters:
        is_low_rate = parameters.get("mode", "").lower() == "aac-lbr"
        return mpeg4_generic.HeaderLayout(6, 2, 2) if is_low_rate else mpeg4_generic.HeaderLayout()
    lengths = [_number(parameters.get(name), 0) for name in ("sizelength", "indexlength", "indexdeltalength")]
    if not lengths[0] or max(lengths) > 32:
        raise MalformedError("the lengths of AAC's AU headers are not possible")
    return mpeg4_generic.HeaderLayout(*lengths)


def type_number(format: SoundFormat) -> int:
    """The payload type that we send it with."""
    static = (number for number, codec in g711.STATIC_TYPES.items() if format == g711.sound_format(codec))
    return next(static, DYNAMIC_TYPE)


def sdp_lines(format: SoundFormat, control: str) -> str:
    """A media section for RTSP."""
    number = type_number(format)
    name = {MU_LAW: "PCMU", A_LAW: "PCMA", AAC: "MPEG4-GENERIC", OPUS: "opus"}[format.codec]
    lines = [f"m=audio 0 RTP/AVP {number}", f"a=rtpmap:{number} {name}/{format.rate}/{format.channels}"]
    if format.codec == AAC:
        layout = "mode=AAC-hbr;sizelength=13;indexlength=3;indexdeltalength=3"
        lines.append(f"a=fmtp:{number} streamtype=5;profile-level-id=1;{layout};config={format.config.hex()}")
    elif format.codec == OPUS:
        lines.append(f"a=fmtp:{number} sprop-stereo=1")
    return "".join(f"{line}\r\n" for line in [*lines, f"a=control:{control}"])
