"""Makes the input that a stream's settings name."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from dataclasses import replace

from receiver.daemon.config import InputConfig
from receiver.inputs.input import FileInput, LiveInput
from receiver.inputs.locations import RtspSource, UdpSource
from receiver.inputs.rtsp.client import RtspInput
from receiver.inputs.rtsp.settings import RtspSettings
from receiver.inputs.udp import NEXT_PORT, UdpInput
from receiver.pipeline.offline import Pipeline
from receiver.sound.described import DescribedSound
from wire.datagram import Datagram
from wire.errors import InputError
from wire.rtcp import SourceDescription
from wire.sdp import VideoDescription


def live_input(
    config: InputConfig,
    describe: Callable[[VideoDescription], None],
    on_play: Callable[[], None],
    on_refusal: Callable[[InputError], None] | None,
    identity: SourceDescription,
    sound: DescribedSound | None,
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
            return RtspInput(source, settings, describe, on_play, on_refusal, sound)
        case UdpSource() as source:
            return UdpInput(source, config.interface, _rtcp_port(config), config.feedback_to)
    raise ValueError(f"{config.source} is not live")


async def open_sound_port(config: InputConfig, sound: DescribedSound) -> UdpInput | None:
    """Where plain UDP's SDP says that its sound comes, unless that is the video's own port. It does not fail."""
    video, description = config.source, config.description
    if not (isinstance(video, UdpSource) and description and (track := sound.choose(description))):
        return None
    if not track.port:
        sound.give_up("the SDP names no port for it")
        return None
    has_own_host = track.host != description.host and track.host is not None
    if track.port in (video.port, description.port) and not has_own_host:
        if not description.payload_types.isdisjoint(each.number for each in track.types):
            sound.give_up("the SDP gives it the video's port and payload type")
            return None
        sound.shares_port = True
        sound.begin(track)
        return None
    source = replace(video, port=track.port, raw=False)
    if has_own_host:
        source = replace(source, host=track.host or "", host_is_a_hint=True)
    port = UdpInput(source, config.interface, track.rtcp_port or NEXT_PORT, is_for_sound=True)
    try:
        await port.open()
    except InputError as error:
        await port.close()
        sound.give_up(str(error))
        return None
    sound.begin(track)
    return port


def _rtcp_port(config: InputConfig) -> int | None:
    if config.description and config.description.rtcp_port:
        return config.description.rtcp_port
    is_odd = isinstance(config.source, UdpSource) and config.source.port % 2  # so not one of a pair (RFC 3550, 11)
    return None if is_odd and not config.feedback else NEXT_PORT


def play(file: FileInput, pipeline: Pipeline) -> Iterator[None]:
    """Each step puts a few datagrams, or a NAL unit, through the pipeline."""

    def deliver(datagrams: list[Datagram], on_rtcp_port: bool) -> None:
        if not on_rtcp_port:
            pipeline.push_all(datagrams)
            return
        for datagram in datagrams:
            pipeline.push_rtcp(datagram)

    file.start(deliver)
    file.on_description(pipeline.describe)
    return file.read(pipeline.push_nal)
