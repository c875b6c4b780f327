"""`rtpmend link --input --output`: the receiver finds a capture's video, and the link's channel damages it."""

from __future__ import annotations

from collections.abc import Callable
from pathlib import Path

from receiver.inputs.capture import CapturedVideo
from receiver.inputs.rtp_source import NO_TYPE
from rtpmend.cli import capture_copy
from sender.link import offline
from sender.link.channel import Channel
from wire import fec, rtp
from wire.datagram import Address, Datagram
from wire.errors import InputError


def _video_test(capture: Path, add_tag: bool) -> Callable[[Datagram, Address], bool]:
    """A first pass finds the video streams, so that audio and RTCP are left alone."""
    with capture_copy.first_pass(capture) as reader:
        streams = CapturedVideo(reader, None).list_streams()
    video = {(stream.target, number) for stream in streams for number in stream.payload_types}
    targets = {stream.target for stream in streams}
    bare = {target for target, number in video if number == NO_TYPE}
    if bare and add_tag:
        raise InputError("the tag goes in an RTP header, and the capture's video has none")

    def is_video(datagram: Datagram, target: Address) -> bool:
        data = datagram.payload
        if target in bare:
            return True
        if fec.is_repair(data):
            return target in targets
        return len(data) >= rtp.HEADER.size and (target, data[1] & 0x7F) in video and not rtp.is_rtcp(data)

    return is_video


def damage_capture(capture: Path, output: Path, overwrite: bool, channel: Channel, add_tag: bool) -> None:
    capture_copy.check_output(output, overwrite)
    is_video = _video_test(capture, add_tag)
    capture_copy.write(
        capture, output, lambda datagrams: offline.damage(datagrams, channel, is_video, add_tag), channel.counts.summary
    )
