"""From what a user writes after `--output` to a sink. A sink's libraries load only if it is used."""

from __future__ import annotations

import os
import re
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any
from urllib.parse import parse_qs, quote, urlsplit

from receiver.frame import Frame
from receiver.inputs.locations import parse_rtsp_url
from receiver.outputs.files.names import escaped_name
from receiver.outputs.files.output_file import OutputFile
from receiver.outputs.files.uncompressed import Y4mSink
from receiver.outputs.network.rtp import Destination, RtpDestination
from receiver.outputs.network.rtsp import RtspDestination
from receiver.outputs.network.sound_sender import SoundSender
from receiver.outputs.queued import OutputCounts
from receiver.outputs.sink import OutputSettings, Sink
from receiver.sound.feed import SoundFeed
from wire.errors import InputError
from wire.urls import redact

if TYPE_CHECKING:
    from receiver.outputs.network.senders import CopyingSender, EncodingSender

NONE = "none"
WINDOW = "window"
FILE_KINDS = ("y4m", "yuv", "mp4", "mkv", "jsonl")
RECORDING_KINDS = ("mp4", "mkv")
SEGMENTED_KINDS = (*RECORDING_KINDS, "jsonl")
NETWORK_KINDS = ("rtp", "rtsp")
_RTP_OPTIONS = {"sdp", "ttl", "copy", "codec"}
_COPY_OPTION = re.compile(r"(?<=[?&])copy=([^&@]*)(&|$)")


def for_stream(spec: str, name: str) -> str:
    """Put the name for `{stream}`, escaped so that it stays one part of a path or URL."""
    escaped = escaped_name(name)
    if spec.lower().startswith("rtp://"):  # its options are unescaped once before `sdp` becomes a path
        escaped = quote(escaped)
    return spec.replace("{stream}", escaped)


def check_spec(spec: str) -> str:
    """The kind of output, from the text alone."""
    if spec in (NONE, WINDOW, "-"):
        return "y4m" if spec == "-" else spec
    scheme, separator, _ = spec.partition("://")
    kind = scheme.lower() if separator else Path(spec).suffix.lower().removeprefix(".")
    if kind not in (NETWORK_KINDS if separator else FILE_KINDS) or "\0" in spec:
        known = ", ".join(f"FILE.{kind}" for kind in FILE_KINDS)
        others = "rtp://HOST:PORT, rtsp://HOST/PATH, window, - or none"
        raise InputError(f"unknown output {redact(spec)!r}: use {known}, {others}")
    if separator:
        _check_url(spec, kind)
    return kind


def _check_url(spec: str, kind: str) -> None:
    try:
        valid = parse_rtsp_url(spec) if kind == "rtsp" else urlsplit(spec).hostname and urlsplit(spec).port
    except (ValueError, InputError):
        valid = None
    if not valid:
        form = "rtp://HOST:PORT" if kind == "rtp" else "rtsp://[USER:PASSWORD@]HOST[:PORT]/PATH"
        raise InputError(f"output {redact(spec)} is not of the form {form}")
    if kind == "rtp" and (unknown := parse_qs(urlsplit(spec).query, keep_blank_values=True).keys() - _RTP_OPTIONS):
        advice = "use sdp=FILE, ttl=N, copy=1 or codec=h265"
        raise InputError(f"output {redact(spec)} has the unknown option {min(unknown)!r}: {advice}")
    if kind == "rtp" and (match := _COPY_OPTION.search(spec)) and match[1] not in ("0", "1"):
        raise InputError(f"output {redact(spec)}: copy must be 1 or 0, not {match[1]!r}")


def _take_copy_option(url: str) -> tuple[str, bool]:
    """The rest of an RTSP URL's query is the server's business, and stays as it was written."""
    match = _COPY_OPTION.search(url)
    if not match or match[1] not in ("0", "1"):
        return url, False
    before, after = url[: match.start()], url[match.end() :]
    return (before + after if after else before[:-1]), match[1] == "1"


def is_copy(spec: str, settings: OutputSettings) -> bool:
    """Whether it takes the settled stream's access units, and not the shown stream's frames."""
    kind = check_spec(spec)
    if kind in NETWORK_KINDS:
        return _take_copy_option(spec)[1]
    return kind in RECORDING_KINDS and not settings.bitrate


def carries_sound(spec: str, settings: OutputSettings) -> bool:
    kind = check_spec(spec)
    return kind in RECORDING_KINDS or (kind == "rtsp" and is_copy(spec, settings))


def only_copies(specs: Sequence[str], settings: OutputSettings) -> bool:
    """Such outputs need no pixels. No output at all, or `none`, means that everything is decoded."""
    return bool(specs) and all(is_copy(spec, settings) for spec in specs)


def is_url(spec: str) -> bool:
    return "://" in spec


def target_of(spec: str) -> str:
    """The same for two specs that write to the same place. It holds no password."""
    return redact(spec) if is_url(spec) or spec in ("-", WINDOW) else os.path.realpath(spec)


def is_file(spec: str) -> bool:
    """Such an output is opened by `StreamFiles`."""
    return spec != "-" and check_spec(spec) in FILE_KINDS


def open_copy_sink(spec: str, settings: OutputSettings, feed: SoundFeed) -> CopyingSender:
    from receiver.outputs.network.senders import CopyingSender

    sound = SoundSender(feed) if carries_sound(spec, settings) else None
    return CopyingSender(_open_destination(spec, settings, sound), sound)


def open_sink(spec: str, settings: OutputSettings) -> Sink[Frame]:
    """For any spec but `none`, `window` and a file."""
    if check_spec(spec) in NETWORK_KINDS:
        return _open_encoding_sender(spec, settings)
    return Y4mSink(OutputFile(None))


def open_holder(
    spec: str,
    settings: OutputSettings,
    feed: SoundFeed,
    title: str,
    counts: OutputCounts,
    on_need: Callable[[], object],
) -> Sink[Any]:
    """RTP or RTSP for live input, on a thread of its own."""
    from receiver.outputs.network.holding import CopyHolder, EncodingHolder

    if is_copy(spec, settings):
        return CopyHolder(open_copy_sink(spec, settings, feed), title, counts, on_need)
    return EncodingHolder(_open_encoding_sender(spec, settings), title, counts)


def _open_encoding_sender(spec: str, settings: OutputSettings) -> EncodingSender:
    from receiver.outputs.network.senders import EncodingSender

    return EncodingSender(_open_destination(spec, settings), settings.bitrate)


def _open_destination(spec: str, settings: OutputSettings, sound: SoundSender | None = None) -> Destination:
    url, copies = _take_copy_option(spec)
    if check_spec(spec) == "rtp":
        return RtpDestination(url, copies, settings.overwrite)
    return RtspDestination(url, sound)
