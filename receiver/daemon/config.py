"""What to run. Each setting comes from the first of: a flag, the environment, the stream's table, the top of the file,
the default."""

from __future__ import annotations

import os
from collections.abc import Mapping
from dataclasses import dataclass

from receiver.daemon import config_file, plugins
from receiver.daemon.config_file import ConfigFile, Settings
from receiver.daemon.options import NO_FEEDBACK, OPTIONS
from receiver.daemon.values import Network, nearest
from receiver.inputs.locations import FileSource, RtspSource, Source, UdpSource, parse_source, split_address
from receiver.inputs.rtsp.tls import Trust
from receiver.outputs.files.names import FileName
from receiver.outputs.sink import OutputSettings
from receiver.outputs.specs import NONE, SEGMENTED_KINDS, WINDOW, check_spec, for_stream, is_url
from receiver.packets.feedback import FeedbackKind
from receiver.settings import Conceal, PipelineSettings, Repair
from receiver.web.settings import WebSettings
from wire.datagram import Address
from wire.errors import InputError
from wire.rtp import CLOCK_RATE
from wire.sdp import RecoveryTypes, VideoDescription
from wire.urls import redact

DEFAULT_NAME = PipelineSettings().name


@dataclass(frozen=True)
class InputConfig:
    """All that it takes to get frames. A reload restarts the input and its worker only if this changes."""

    source: Source
    description: VideoDescription | None
    pipeline: PipelineSettings
    feedback: frozenset[FeedbackKind]
    feedback_to: Address | None
    allow: tuple[Network, ...]
    interface: str | None
    rtsp_transport: str
    rtsp_timeout: float | None
    rtsp_trust: Trust
    stream_number: int | None
    sound: bool


@dataclass(frozen=True)
class StreamConfig:
    name: str
    input: InputConfig
    outputs: tuple[str, ...]
    output_settings: OutputSettings
    report: str | None
    frames: int | None
    playout: float  # seconds; 0 is off


@dataclass(frozen=True)
class Config:
    streams: dict[str, StreamConfig]
    web: WebSettings | None
    web_port_is_default: bool
    log_level: str
    log_format: str

    @property
    def file_stream(self) -> StreamConfig | None:
        return next((each for each in self.streams.values() if isinstance(each.input.source, FileSource)), None)


def _defaults() -> Settings:
    return {key: option.parsed_default() for key, option in OPTIONS.items()}


def _check_scheme(text: str) -> None:
    """`send --to` and `link --listen` take a bare HOST:PORT, so people give one here too."""
    address = f":{text}" if text.isdigit() else text
    if split_address(address) and not os.path.lexists(text):
        raise InputError(f"there is no file {text}; to listen on that port, write udp://{address}")


def _feedback(chosen: tuple[str, ...], source: Source) -> frozenset[FeedbackKind]:
    """Some cameras stop without reports. A plain UDP sender may have no return path, and has never been sent any."""
    if NO_FEEDBACK in chosen and len(set(chosen)) > 1:
        raise InputError(f"feedback cannot be {NO_FEEDBACK} and something else too")
    if not chosen and isinstance(source, RtspSource):
        return frozenset({FeedbackKind.REPORTS})
    return frozenset(FeedbackKind(kind) for kind in chosen if kind != NO_FEEDBACK)


def input_config(chosen: Settings, name: str = DEFAULT_NAME) -> InputConfig:
    """From parsed settings; those left out take their defaults."""
    settings = _defaults() | chosen
    _check_scheme(settings["input"])
    source, description = parse_source(settings["input"], settings["sdp"])
    if settings["stream"] and not isinstance(source, FileSource):
        raise InputError(f"stream picks one of a capture's video streams, and {source} is not a capture")
    feedback = _feedback(settings["feedback"], source)
    if settings["feedback-to"] and not (feedback and isinstance(source, UdpSource)):
        raise InputError("feedback-to needs a udp:// or raw:// input, and feedback to say what to send")
    plugin = plugins.for_stream(settings["conceal"], source, settings["no-sandbox"])
    pipeline = PipelineSettings(
        name=name,
        conceal=Conceal.AUTO if plugin else Conceal(settings["conceal"]),
        plugin=plugin,
        repair=Repair(settings["repair"]),
        latency=PipelineSettings.latency if settings["latency"] is None else settings["latency"],
        learns_latency=settings["latency"] is None and not isinstance(source, FileSource),
        heal=settings["heal"],
        retransmission=FeedbackKind.NACK in feedback and not isinstance(source, FileSource),
        payload_types=description.payload_types if description else frozenset(),
        recovery_types=description.recovery_types if description else RecoveryTypes(),
        parameter_sets=description.parameter_sets if description else (),
        program=settings["program"],
        clock_rate=description.clock_rate if description else CLOCK_RATE,
        orientation_extensions=description.orientation_extensions if description else (),
    )
    return InputConfig(
        source=source,
        description=description,
        pipeline=pipeline,
        feedback=feedback,
        feedback_to=settings["feedback-to"],
        allow=settings["allow"],
        interface=settings["interface"],
        rtsp_transport=settings["rtsp-transport"],
        rtsp_timeout=settings["rtsp-timeout"],
        rtsp_trust=settings["rtsp-certificate"] or Trust(),
        stream_number=settings["stream"],
        sound=settings["sound"],
    )


def _stream(name: str, settings: Settings) -> StreamConfig:
    return StreamConfig(
        name=name,
        input=input_config(settings, name),
        outputs=settings["output"],
        output_settings=OutputSettings(
            overwrite=settings["overwrite"],
            segment=settings["segment"],
            keep=settings["keep"],
            bitrate=settings["output-bitrate"],
        ),
        report=settings["report"] and for_stream(settings["report"], name),
        frames=settings["frames"],
        playout=settings["playout"],
    )


def _web(settings: Settings, live: bool) -> WebSettings | None:
    if settings["http"] is False or (settings["http"] is None and not live):
        return None
    host, port = settings["http"] or (WebSettings().host, WebSettings().port)
    return WebSettings(
        host=host,
        port=port,
        token=settings["http-token"],
        no_auth=settings["http-no-auth"],
        origins=settings["http-origin"],
        webrtc_port=settings["webrtc-port"],
        webrtc_address=settings["webrtc-address"],
        max_viewers=settings["max-viewers"],
    )


def _claims(stream: StreamConfig) -> list[str]:
    """The files, URLs and ports that a stream needs for itself alone."""
    source = stream.input.source
    written = [for_stream(spec, stream.name) for spec in stream.outputs if spec not in (NONE, WINDOW)]
    if stream.report:
        written.append(stream.report)
    claims = [(redact(spec) if is_url(spec) or spec == "-" else os.path.realpath(spec)) for spec in written]
    if isinstance(source, FileSource) and source.path != "-" and os.path.realpath(source.path) in claims:
        raise InputError(f"{source} is the input, so it cannot be written to")
    if isinstance(source, UdpSource) and source.port and not source.is_multicast:
        claims.append(str(UdpSource(source.host, source.port)))
    return claims


def _has_segments(stream: StreamConfig) -> bool:
    specs = [spec for spec in stream.outputs if check_spec(spec) in SEGMENTED_KINDS]
    return any(stream.output_settings.segment or FileName(spec, stream.name).is_pattern for spec in specs)


def _check_clashes(streams: list[StreamConfig]) -> None:
    users: dict[str, str] = {}
    for stream in streams:
        if isinstance(stream.input.source, FileSource) and len(streams) > 1:
            raise InputError(f"stream {stream.name!r} reads a file, which runs alone: choose it with --name")
        for claim in _claims(stream):
            if users.get(claim) == stream.name:
                raise InputError(f"output {claim} is given twice")
            if (user := users.setdefault(claim, stream.name)) != stream.name:
                hint = "" if claim.startswith("udp:") else "; {stream} in an output stands for the stream's name"
                raise InputError(f"streams {user!r} and {stream.name!r} both use {claim}{hint}")


def _chosen_tables(file: ConfigFile, name: str | None) -> dict[str, Settings]:
    if not file.streams:
        return {config_file.check_name(name or DEFAULT_NAME): {}}
    if name is None:
        return file.streams
    if name not in file.streams:
        raise InputError(f"no stream is named {name!r}; the nearest is {nearest(name, file.streams)!r}")
    return {name: file.streams[name]}


def _overrides(flags: Mapping[str, object], environment: Mapping[str, str]) -> Settings:
    """The settings that win over the file's."""
    settings: Settings = {}
    for key, option in OPTIONS.items():
        if key in flags:
            settings[key] = option.parse(flags[key], f"--{key}")
        elif text := environment.get(option.variable, "").strip():
            settings[key] = option.parse_variable(text)
    return settings


def load(
    flags: Mapping[str, object], environment: Mapping[str, str], path: str | None = None, name: str | None = None
) -> Config:
    """`flags` has only those that were given. `name` picks one stream of the file, or names the only one."""
    file = config_file.read(path) if path else ConfigFile()
    overrides = _overrides(flags, environment)
    common = _defaults() | file.common
    tables = _chosen_tables(file, name)
    if "input" in overrides and len(tables) > 1:
        raise InputError(f"one input cannot replace those of the {len(tables)} streams in {path}: add --name")
    streams = {}
    for stream_name, table in tables.items():
        settings = common | table | overrides
        place = f"stream {stream_name!r}: " if file.streams else ""
        if settings["input"] is None:
            other_way = f"set `input` in {path}" if path else "--config FILE.toml"
            raise InputError(f"{place}no input: pass --input SOURCE, or {other_way}")
        try:
            streams[stream_name] = _stream(stream_name, settings)
        except InputError as error:
            raise type(error)(f"{place}{error}") from None
    _check_clashes(list(streams.values()))
    kinds = {check_spec(spec) for stream in streams.values() for spec in stream.outputs}
    if "segment" in flags and overrides["segment"] and kinds.isdisjoint(SEGMENTED_KINDS):
        raise InputError("--segment splits only an MP4 or Matroska --output, or JSON lines, and there is none")
    if "keep" in flags and overrides["keep"].is_limited and not any(map(_has_segments, streams.values())):
        raise InputError("--keep deletes only segments: add --segment, and an MP4, Matroska or JSON lines --output")
    settings = common | overrides
    live = not any(isinstance(stream.input.source, FileSource) for stream in streams.values())
    return Config(
        streams=streams,
        web=_web(settings, live),
        web_port_is_default=settings["http"] is None,
        log_level=settings["log-level"],
        log_format=settings["log-format"],
    )
