"""`rtpmend link --input --output`: the receiver finds a capture's video, and the link's channel damages it."""

from __future__ import annotations

from collections.abc import Callable
from pathlib import Path

from receiver.inputs.capture import CapturedVideo
from rtpmend.cli import capture_copy
from sender.link import offline
from sender.link.channel import Channel
from wire import fec, rtp
from wire.datagram import Address, Datagram


def _video_test(capture: Path) -> Callable[[Datagram, Address], bool]:
    """A first pass finds the video streams, so that audio and RTCP are left alone."""
    with capture_copy.first_pass(capture) as reader:
        streams = CapturedVideo(reader, None).list_streams()
    video = {(stream.target, number) for stream in streams for number in stream.payload_types}
    targets = {stream.target for stream in streams}

    def is_video(datagram: Datagram, target: Address) -> bool:
        data = datagram.payload
        if fec.is_repair(data):
            return target in targets
        return len(data) >= rtp.HEADER.size and (target, data[1] & 0x7F) in video and not rtp.is_rtcp(data)

    return is_video


def damage_capture(capture: Path, output: Path, overwrite: bool, channel: Channel, add_tag: bool) -> None:
    capture_copy.check_output(output, overwrite)
    is_video = _video_test(capture)
    capture_copy.write(
        capture, output, lambda datagrams: offline.damage(datagrams, channel, is_video, add_tag), channel.counts.summary
    )
