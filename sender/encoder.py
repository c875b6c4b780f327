"""x264 or x265, set up for low delay: no B pictures, no look-ahead, a picture out for each one in."""

from __future__ import annotations

import os
import re
from dataclasses import dataclass
from fractions import Fraction
from typing import TYPE_CHECKING, NamedTuple

import av
from av.video.codeccontext import VideoCodecContext
from av.video.frame import PictureType

from sender import x265
from wire import codecs
from wire.errors import InputError
from wire.h264.nal import SEI, nal_type, split_annex_b
from wire.packetizer import Packetizer

if TYPE_CHECKING:
    from sender.slice_groups import SliceGroupMerger

PROFILES = ("baseline", "main", "high")
PRESETS = ("ultrafast", "superfast", "veryfast", "faster", "fast", "medium", "slow")
SLICE_GROUPS = ("dispersed", "interleaved")
DEFAULT_CRF = 23
DEFAULT_ROOM = Packetizer().room
MIN_BITRATE = 10_000
MAX_BITRATE = 800_000_000  # level 6.2's
BUFFER_SECONDS = 0.3  # of the bitrate: how long a keyframe may hold up a line of just that rate
ONE_THREAD_PIXELS = 1280 * 720  # up to here one core keeps up, and the bytes are the same on every machine
MAX_THREADS = 8

_ONLY_FOR = {codecs.H264: ("profile", "slice_size", "x264", "slice_groups"), codecs.H265: ("x265",)}
_MISSPELT = re.compile("parsing|Unknown option|Invalid value")
_X264_BANNER = b"x264 - core"


@dataclass(frozen=True)
class EncoderSettings:
    profile: str = "high"
    preset: str = "veryfast"
    bitrate: int | None = None  # bit/s; this, `qp` or `crf`
    qp: int | None = None
    crf: float | None = None
    keyint: int | None = None  # frames; a second's worth unless given
    intra_refresh: bool = False  # a moving column of intra macroblocks takes the place of keyframes
    slice_size: int | None = None  # bytes; what fits a packet unless given, and 0 for no limit
    x264: str = ""  # further x264 parameters, as `name=value:name=value`
    slice_groups: str | None = None  # two groups in this pattern; they exist only in Baseline, whatever `profile` says
    codec: str = codecs.H264
    x265: str = ""  # as `x264`

    def __post_init__(self) -> None:
        for codec, names in _ONLY_FOR.items():
            for name in names:
                if codec != self.codec and getattr(self, name) != getattr(EncoderSettings, name):
                    raise InputError(f"--{name.replace('_', '-')} is only for {codecs.TITLES[codec]}")
        if sum(value is not None for value in (self.bitrate, self.qp, self.crf)) > 1:
            raise InputError("choose one of bitrate, qp and crf")
        for name, choices in (("profile", PROFILES), ("preset", PRESETS)):
            if getattr(self, name) not in choices:
                raise InputError(f"the {name} must be one of {', '.join(choices)}, not {getattr(self, name)!r}")
        if self.slice_groups not in (None, *SLICE_GROUPS):
            raise InputError(f"slice groups must be {' or '.join(SLICE_GROUPS)}, not {self.slice_groups!r}")
        limits = {
            "bitrate": (MIN_BITRATE, MAX_BITRATE),
            "qp": (1, 51),  # 0 is lossless, which needs a profile that few decoders have
            "crf": (1, 51),
            "keyint": (1, 1 << 30),
            "slice_size": (0, 1 << 30),
        }
        for name, (least, most) in limits.items():
            if (value := getattr(self, name)) is not None and not least <= value <= most:
                raise InputError(f"{name.replace('_', ' ')} must be from {least} to {most}, not {value}")


class CodedPicture(NamedTuple):
    nals: list[bytes]
    keyframe: bool  # a decoder can start here: an IDR picture, or the start of an intra refresh


def _parameters(settings: EncoderSettings, rate: Fraction, own: dict[str, object]) -> str:
    """The two encoders share these names. `own` are those of just one."""
    parameters: dict[str, object] = {
        "keyint": settings.keyint or max(1, round(rate)),
        "scenecut": 0,
        "repeat-headers": 1,
        "intra-refresh": int(settings.intra_refresh),
        **own,
    }
    if settings.bitrate:
        kilobits = settings.bitrate // 1000
        buffer = round(kilobits * max(BUFFER_SECONDS, 1 / float(rate)))
        parameters |= {"bitrate": kilobits, "vbv-maxrate": kilobits, "vbv-bufsize": buffer}
    else:
        parameters |= {"qp": settings.qp} if settings.qp else {"crf": settings.crf or DEFAULT_CRF}
    pairs = [f"{name}={value}" for name, value in parameters.items()]
    return ":".join(filter(None, [*pairs, settings.x264, settings.x265]))


class Encoder:
    """`room` is the packetizer's: the largest slice that travels in one packet."""

    def __init__(
        self, settings: EncoderSettings, width: int, height: int, rate: Fraction, room: int = DEFAULT_ROOM
    ) -> None:
        self._merger: SliceGroupMerger | None = None
        self._name = "x264" if settings.codec == codecs.H264 else "x265"
        threads = 1 if width * height <= ONE_THREAD_PIXELS else min(os.cpu_count() or 1, MAX_THREADS)
        options = {"preset": settings.preset, "tune": "zerolatency", "forced-idr": "1"}
        if settings.codec == codecs.H264:
            options["profile"] = "baseline" if settings.slice_groups else settings.profile
            options["x264-params"] = _parameters(settings, rate, self._slicing(settings, width, room))
        else:
            x265.check(width, height)
            options["x265-params"] = _parameters(settings, rate, x265.parameters(threads))
        context = av.CodecContext.create(f"lib{self._name}", "w")
        assert isinstance(context, VideoCodecContext)
        self._context = context
        context.width = width
        context.height = height
        context.pix_fmt = "yuv420p"
        context.time_base = 1 / Fraction(rate)
        context.framerate = Fraction(rate)
        context.thread_count = threads
        context.options = options
        self._count = 0

    def _slicing(self, settings: EncoderSettings, width: int, room: int) -> dict[str, object]:
        slice_size = room if settings.slice_size is None else settings.slice_size
        if not settings.slice_groups:
            return {"slice-max-size": slice_size}
        from sender import slice_groups  # loads numba, which nothing else here needs

        self._merger = slice_groups.SliceGroupMerger(settings.slice_groups, slice_size)
        return slice_groups.x264_parameters(settings.slice_groups, width)

    def encode(self, image: av.VideoFrame, keyframe: bool = False) -> CodedPicture:
        """Sets the image's `pts` and `pict_type`."""
        if not self._count:
            self._open(image)
        # A decoded frame still has its old type, which the encoder would obey.
        image.pict_type = PictureType.I if keyframe else PictureType.NONE
        image.pts = self._count
        image.time_base = self._context.time_base
        self._count += 1
        packets = self._context.encode(image)
        if len(packets) != 1:
            raise InputError(
                f"these {self._name} parameters delay pictures (as B pictures and look-ahead do); use --copy instead"
            )
        nals = split_annex_b(bytes(packets[0]))
        # x264 lists its options in the first picture: 700 bytes that no decoder needs.
        wanted = [nal for nal in nals if not (nal_type(nal) == SEI and _X264_BANNER in nal)]
        return CodedPicture(self._merger.merge(wanted) if self._merger else wanted, packets[0].is_keyframe)

    def _open(self, image: av.VideoFrame) -> None:
        context = self._context
        context.colorspace = image.colorspace
        context.color_primaries = image.color_primaries
        context.color_trc = image.color_trc
        level = av.logging.get_level()
        skips = av.logging.get_skip_repeated()
        failure = None
        av.logging.set_level(av.logging.WARNING)
        av.logging.set_skip_repeated(False)  # or an earlier encoder's complaint would hide the same one now
        try:
            with av.logging.Capture() as messages:
                context.open()
        except av.FFmpegError as error:
            failure = error.strerror
        finally:
            av.logging.set_level(level)
            av.logging.set_skip_repeated(skips)
        # A misspelt parameter gets only a line in libavcodec's log.
        causes = [
            text.strip() for severity, _, text in messages if severity <= av.logging.ERROR or _MISSPELT.search(text)
        ]
        if causes or failure:
            raise InputError(f"{self._name} cannot encode {context.width}x{context.height}: {[*causes, failure][0]}")
