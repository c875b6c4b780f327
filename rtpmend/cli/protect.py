"""`rtpmend protect`. It must stay light enough for an air unit: nothing here may import a decoder or numba."""

from __future__ import annotations

import dataclasses
import logging
from pathlib import Path

import click

from rtpmend.cli import capture_copy, running
from rtpmend.cli.parameters import FILE, LISTEN, TARGET, fec_option, resolve_timeout_option
from sender.protect import offline
from sender.protect.protector import ProtectCounts, Protector
from sender.protect.relay import Relay
from wire.datagram import Address
from wire.errors import InputError
from wire.urls import join_address

log = logging.getLogger(__name__)


@click.command("protect", short_help="Give any sender's RTP the tag, resends and repair packets.")
@click.option("--listen", type=LISTEN, help="Where the sender sends. RTCP may use this port or the next.")
@click.option("--to", type=TARGET, help="Where the receiver listens.")
@fec_option
@click.option("--input", "-i", "capture", type=FILE, help="Protect this capture instead of relaying.")
@click.option("--output", "-o", type=FILE, help="The protected capture, as pcap.")
@click.option("--overwrite", is_flag=True, help="Replace --output if it exists.")
@click.option("--tag/--no-tag", default=True, help="Add a CRC that shows damage and lets it be corrected.")
@click.option("--from", "send_from", type=LISTEN, help="Send from here, and hear feedback here.  [default: any port]")
@click.option("--return-to", type=TARGET, help="Where the sender listens for feedback, if not where it sends from.")
@resolve_timeout_option
def command(
    listen: Address | None,
    to: Address | None,
    fec: float,
    capture: Path | None,
    output: Path | None,
    overwrite: bool,
    tag: bool,
    send_from: Address | None,
    return_to: Address | None,
    resolve_timeout: float,
) -> None:
    """Relay an unmodified sender's RTP: add the tag, answer NACKs, pass keyframe requests on, and add repair packets.

    Run it beside the sender, before the bad link.

    \b
      rtpmend protect --listen 127.0.0.1:5000 --to receiver:5004
      rtpmend protect --listen 127.0.0.1:5000 --to receiver:5004 --fec 15%
      rtpmend protect --input clean.pcap --output protected.pcap --fec 15%
    """
    running.start()
    if capture and output and not (listen or to or send_from or return_to):
        _protect_capture(capture, output, overwrite, fec, tag)
    elif listen and to and not (capture or output):
        protector = Protector(fec_share=fec, add_tag=tag)
        relay = Relay(listen, to, protector, send_from=send_from, return_to=return_to, resolve_timeout=resolve_timeout)
        running.run_until_signal(_relay(relay, to, protector.counts))
        log.info("%s", protector.counts.summary())
    else:
        raise click.UsageError("give --listen and --to, or --input and --output (which take no --from or --return-to)")


async def _relay(relay: Relay, to: Address, counts: ProtectCounts) -> None:
    async with relay:
        log.info("relaying %s to %s", join_address(relay.address), join_address(to))
        await running.keep_showing(counts.summary)


def _protect_capture(capture: Path, output: Path, overwrite: bool, fec_share: float, add_tag: bool) -> None:
    capture_copy.check_output(output, overwrite)
    with capture_copy.first_pass(capture) as reader:
        flows = offline.rtp_flows(reader)
    if not flows:
        raise InputError(f"{capture} holds no RTP")
    protectors = {flow: Protector(fec_share=fec_share, add_tag=add_tag, resend=False) for flow in flows}

    def summary() -> str:
        counts = [dataclasses.astuple(protector.counts) for protector in protectors.values()]
        return ProtectCounts(*map(sum, zip(*counts, strict=True))).summary()

    capture_copy.write(capture, output, lambda datagrams: offline.protect(datagrams, protectors), summary)
