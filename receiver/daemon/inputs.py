"""Makes the input that a stream's settings name."""

from __future__ import annotations

from collections.abc import Callable, Iterator

from receiver.daemon.config import InputConfig
from receiver.inputs.input import FileInput, LiveInput
from receiver.inputs.locations import RtspSource, UdpSource
from receiver.inputs.rtsp.client import RtspInput
from receiver.inputs.rtsp.settings import RtspSettings
from receiver.inputs.udp import NEXT_PORT, UdpInput
from receiver.pipeline.offline import Pipeline
from wire.errors import InputError
from wire.rtcp import SourceDescription
from wire.sdp import VideoDescription


def live_input(
    config: InputConfig,
    describe: Callable[[VideoDescription], None],
    on_play: Callable[[], None],
    on_refusal: Callable[[InputError], None] | None,
    identity: SourceDescription,
) -> LiveInput:
    """The callbacks are as for `RtspInput`; plain UDP has no session to tell of."""
    match config.source:
        case RtspSource() as source:
            settings = RtspSettings(
                transport=config.rtsp_transport,
                timeout=config.rtsp_timeout,
                trust=config.rtsp_trust,
                sends_reports=bool(config.feedback),
                identity=identity,
            )
            return RtspInput(source, settings, describe, on_play, on_refusal)
        case UdpSource() as source:
            return UdpInput(source, config.interface, _rtcp_port(config), config.feedback_to)
    raise ValueError(f"{config.source} is not live")


def _rtcp_port(config: InputConfig) -> int | None:
    if config.description and config.description.rtcp_port:
        return config.description.rtcp_port
    is_odd = isinstance(config.source, UdpSource) and config.source.port % 2  # so not one of a pair (RFC 3550, 11)
    return None if is_odd and not config.feedback else NEXT_PORT


def play(file: FileInput, pipeline: Pipeline) -> Iterator[None]:
    """Each step puts one datagram or NAL unit through the pipeline."""
    file.start(lambda datagram, on_rtcp_port: pipeline.push_rtcp(datagram) if on_rtcp_port else pipeline.push(datagram))
    file.on_description(pipeline.describe)
    return file.read(pipeline.push_nal)
