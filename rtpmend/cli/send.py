"""`rtpmend send`."""

from __future__ import annotations

import functools
import logging
import os
import re
from collections.abc import Callable
from fractions import Fraction
from pathlib import Path
from typing import Any

import click

from receiver.daemon.progress import progress_bar
from receiver.words import counted
from rtpmend.cli import running, send_capture
from rtpmend.cli.parameters import (
    BITRATE,
    FILE,
    SECONDS,
    SIZE,
    TARGET,
    Parsed,
    codec_option,
    fec_option,
    resolve_timeout_option,
)
from sender import encoder
from sender.capture import CaptureSender
from sender.control import SenderCounts
from sender.encoder import EncoderSettings
from sender.sender import RtcpPort, Sender, SentPicture
from sender.source import Source, frame_count
from wire import packetizer, sdp
from wire.capture.writer import DEFAULT_TARGET
from wire.datagram import Address
from wire.errors import InputError
from wire.fec.packet import MAX_MEDIA_BYTES
from wire.urls import join_address

log = logging.getLogger(__name__)


def _rate(text: str) -> Fraction:
    if not re.fullmatch(r"[0-9]{1,9}(\.[0-9]{1,4}|/[1-9][0-9]{0,5})?", text):
        raise ValueError(f"must be like 30, 29.97 or 30000/1001, not {text!r}")
    return Fraction(text)


def _pair(text: str) -> tuple[str, str]:
    name, equals, value = text.partition("=")
    if not equals:
        raise ValueError(f"must be NAME=VALUE, not {text!r}")
    return name, value


def _write_description(path: Path, text: str) -> None:
    if str(path) == "-":
        click.echo(text, nl=False)
    elif path.is_symlink() or (path.exists() and not path.is_file()):
        path.write_bytes(text.encode())
    else:
        partial = path.with_name(f".{path.name}.{os.getpid()}")  # a player that waits for it must not read half
        try:
            partial.write_bytes(text.encode())
            partial.replace(path)
        except OSError as error:
            raise InputError(f"cannot write {path}: {error.strerror}") from error


def _check_replaceable(path: Path) -> None:
    if str(path) != "-" and path.is_file():
        with path.open("rb") as file:
            if (head := file.read(4096)) and not sdp.is_sdp(head):
                raise InputError(f"{path} exists and is not an SDP file, so --sdp will not replace it")


def _summary(counts: SenderCounts, seconds: float) -> str:
    frames = counted(counts.pictures, "frame", separator="")
    parts = [f"{frames} in {counts.packets} packets"]
    if seconds > 0.5:
        parts.append(f"{counts.sent_bytes * 8 / seconds / 1000:.0f} kbit/s")
    if counts.repairs:
        parts.append(f"{counts.repairs} repair packets")
    if counts.resent or counts.keyframe_requests:
        parts.append(f"{counts.resent} resent, {counts.keyframe_requests} keyframe requests")
    if counts.reported_lost is not None:
        parts.append(f"{counts.reported_lost} reported lost")
    if counts.round_trip is not None:
        parts.append(f"round trip {counts.round_trip * 1000:.0f} ms")
    return ", ".join(parts)


@click.command("send")
@click.argument("file")
@click.option("--to", type=TARGET, help="Where to send; with --output, only the address in the capture.")
@click.option("--output", "-o", type=FILE, help="Write a pcap capture in place of sending; - is standard output.")
@click.option("--overwrite", is_flag=True, help="Replace --output if it exists.")
@click.option("--frames", type=click.IntRange(min=1), metavar="N", help="Stop after this many.")
@click.option("--loop", is_flag=True, help="Start again at the end; timestamps and sequence numbers run on.")
@click.option("--copy", is_flag=True, help="Pass the source's H.264 or H.265 through without encoding.")
@click.option("--sdp", "sdp_path", type=FILE, default="-", help="Write the SDP here; - is standard output.")
@click.option("--start-delay", type=SECONDS, default="0", help="Wait after writing the SDP, for a player to open it.")
@click.option("--format", "input_format", metavar="NAME", help="FFmpeg's demuxer or device, such as v4l2 or lavfi.")
@click.option("--input-option", type=Parsed("NAME=VALUE", _pair), multiple=True, help="For that demuxer or device.")
@click.option("--size", type=SIZE, help="Scale to this size.")
@click.option("--fps", type=Parsed("RATE", _rate), help="Send every frame at this rate, not at the source's.")
@codec_option
@click.option("--profile", type=click.Choice(encoder.PROFILES), help=f"H.264's.  [default: {EncoderSettings.profile}]")
@click.option(
    "--preset", type=click.Choice(encoder.PRESETS), help=f"The encoder's.  [default: {EncoderSettings.preset}]"
)
@click.option("--crf", type=float, help=f"Constant quality, 1 (best) to 51.  [default: {encoder.DEFAULT_CRF}]")
@click.option("--qp", type=int, help="Constant quantizer, 1 to 51.")
@click.option("--bitrate", type=BITRATE, help="Capped bitrate, such as 2M.")
@click.option("--keyint", type=int, metavar="FRAMES", help="Keyframe interval.  [default: one second]")
@click.option("--intra-refresh", is_flag=True, default=None, help="Spread each keyframe over the interval.")
@click.option("--slice-size", type=int, metavar="BYTES", help="0 is one slice a picture.  [default: one packet]")
@click.option("--slice-groups", type=click.Choice(encoder.SLICE_GROUPS), help="Two slice groups (FMO), in Baseline.")
@click.option("--x264", metavar="NAME=VALUE:...", help="Further x264 parameters.")
@click.option("--x265", metavar="NAME=VALUE:...", help="Further x265 parameters.")
@click.option(
    "--packet-size", metavar="BYTES", default=packetizer.DEFAULT_PACKET_BYTES, help="RTP header and tag included."
)
@click.option("--payload-type", metavar="N", default=packetizer.DEFAULT_PAYLOAD_TYPE, help="RTP's.")
@click.option("--aggregate", is_flag=True, help="Let small slices share a packet, as parameter sets do.")
@click.option("--tag/--no-tag", default=True, help="Add a CRC that shows damage and lets it be corrected.")
@fec_option
@click.option(
    "--rtcp",
    type=click.Choice(list(map(str, RtcpPort))),
    default="same",
    help="Reports go to the RTP port, the next, or nowhere.",
)
@resolve_timeout_option
def command(
    file: str,
    to: Address | None,
    output: Path | None,
    overwrite: bool,
    frames: int | None,
    loop: bool,
    copy: bool,
    sdp_path: Path,
    start_delay: float,
    input_format: str | None,
    input_option: tuple[tuple[str, str], ...],
    size: tuple[int, int] | None,
    fps: Fraction | None,
    packet_size: int,
    payload_type: int,
    aggregate: bool,
    tag: bool,
    fec: float,
    rtcp: str,
    resolve_timeout: float,
    **encoding: Any,
) -> None:
    """Send video as H.264 or H.265 over RTP, or write a capture.

    FILE is a file or URL, a camera such as /dev/video0, `lavfi:GRAPH`, `-` for standard input, or `scene` for a
    generated one.

    \b
      rtpmend send scene --to 127.0.0.1:5004
      rtpmend send clip.mp4 --to receiver:5004 --loop --bitrate 2M
      rtpmend send clip.mp4 --to [::1]:5004 --copy --sdp clip.sdp
      rtpmend send clip.mp4 --output clip.pcap
    """
    if to is None and output is None:
        raise click.UsageError("Missing option '--to', or '--output' for a capture.")
    target = to or DEFAULT_TARGET
    running.start()
    encoding = {name: value for name, value in encoding.items() if value is not None}
    if copy and (unusable := next(iter(encoding), "size" if size else None)):
        raise InputError(f"--{unusable.replace('_', '-')} needs encoding, so it cannot go with --copy")
    if "slice_groups" in encoding and encoding.get("profile", "baseline") != "baseline":
        raise InputError(f"--slice-groups needs the baseline profile, not {encoding['profile']}")
    settings = None if copy else EncoderSettings(**encoding)
    source = Source(file, input_format, dict(input_option), size, fps, loop, frames)
    packets = packetizer.Packetizer(
        packet_size=packet_size, tagged=tag, payload_type=payload_type, aggregate_all=aggregate
    )
    if fec and packet_size > MAX_MEDIA_BYTES:
        raise InputError(f"--fec needs a --packet-size of at most {MAX_MEDIA_BYTES}, not {packet_size}")
    _check_replaceable(sdp_path)
    if output:
        send_capture.check(source, output, overwrite, sdp_path)
    first = latest = 0.0

    def describe(text: str) -> None:
        if sdp_path != output:  # both may be standard output
            _write_description(sdp_path, text)
        if not output:
            log.info("sending %s to %s", source, join_address(target))

    def on_picture(picture: SentPicture) -> None:
        nonlocal first, latest
        latest = sender.now()
        if not picture.index:
            first = latest
        show(picture.index, _summary(sender.counts, latest - first))

    new_sender: Callable[..., Sender] = (
        functools.partial(CaptureSender, send_capture.opener(output)) if output else Sender
    )
    sender = new_sender(
        source,
        target,
        settings,
        packets,
        fec_share=fec,
        rtcp_port=RtcpPort(rtcp),
        start_delay=start_delay,
        resolve_timeout=resolve_timeout,
        on_description=describe,
        on_picture=on_picture,
    )
    with progress_bar(frame_count(source)) as show:
        running.run_until_signal(sender.run())
    log.info("%s %s", "wrote" if output else "sent", _summary(sender.counts, latest - first))
