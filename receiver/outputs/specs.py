"""From what a user writes after `--output` to a sink. A sink's libraries load only if it is used."""

from __future__ import annotations

from pathlib import Path
from urllib.parse import parse_qs, quote, urlsplit

from receiver.inputs.locations import parse_rtsp_url
from receiver.outputs.files import OutputFile
from receiver.outputs.jsonl import JsonLinesSink
from receiver.outputs.sink import OutputSettings, Sink
from receiver.outputs.uncompressed import Y4mSink, YuvSink
from wire.errors import InputError
from wire.urls import redact

NONE = "none"
FILE_KINDS = ("y4m", "yuv", "mp4", "mkv", "jsonl")
RECORDING_KINDS = ("mp4", "mkv")
NETWORK_KINDS = ("rtp", "rtsp")


def for_stream(spec: str, name: str) -> str:
    """Put the name for `{stream}`, escaped so that it stays one part of a path or URL."""
    escaped = quote(name, safe="")
    if escaped.startswith("."):
        escaped = "%2E" + escaped[1:]
    if spec.lower().startswith("rtp://"):  # its options are unescaped once before `sdp` becomes a path
        escaped = quote(escaped)
    return spec.replace("{stream}", escaped)


def check_spec(spec: str) -> str:
    """The kind of output, from the text alone."""
    if spec in (NONE, "-"):
        return NONE if spec == NONE else "y4m"
    scheme, is_url, _ = spec.partition("://")
    kind = scheme.lower() if is_url else Path(spec).suffix.lower().removeprefix(".")
    if kind not in (NETWORK_KINDS if is_url else FILE_KINDS) or "\0" in spec:
        known = ", ".join(f"FILE.{kind}" for kind in FILE_KINDS)
        raise InputError(f"unknown output {redact(spec)!r}: use {known}, rtp://HOST:PORT, rtsp://HOST/PATH, - or none")
    if is_url:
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
    if kind == "rtp" and (unknown := parse_qs(urlsplit(spec).query, keep_blank_values=True).keys() - {"sdp", "ttl"}):
        raise InputError(f"output {redact(spec)} has the unknown option {min(unknown)!r}: use sdp=FILE or ttl=N")


def open_sink(spec: str, settings: OutputSettings) -> Sink:
    """For any spec but `none`."""
    kind = check_spec(spec)
    if kind == "rtp":
        from receiver.outputs.rtp import RtpSink

        return RtpSink(spec, settings)
    if kind == "rtsp":
        from receiver.outputs.rtsp import RtspSink

        return RtspSink(spec, settings)
    if kind in RECORDING_KINDS:
        from receiver.outputs.recording import Recorder

        return Recorder(Path(spec), settings)
    file = OutputFile(None if spec == "-" else Path(spec), settings.overwrite)
    return YuvSink(file) if kind == "yuv" else Y4mSink(file) if kind == "y4m" else JsonLinesSink(file)
