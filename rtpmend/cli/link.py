"""`rtpmend link`."""

from __future__ import annotations

import contextlib
import logging
from pathlib import Path
from typing import Any

import click

from receiver.daemon import values
from rtpmend.cli import running
from rtpmend.cli.link_capture import damage_capture
from rtpmend.cli.parameters import BITRATE, FILE, HTTP, LISTEN, SECONDS, TARGET, Parsed, resolve_timeout_option
from sender.link.bottleneck import read_trace
from sender.link.channel import Channel
from sender.link.link import Link, ReturnPath
from sender.link.profiles import PROFILES, Profile
from sender.link.settings import GilbertElliott, LinkSettings
from wire.datagram import Address
from wire.errors import InputError
from wire.urls import join_address

log = logging.getLogger(__name__)


def _chance(text: str) -> float:
    with contextlib.suppress(ValueError):
        if 0 <= (chance := float(text.removesuffix("%")) / (100 if text.endswith("%") else 1)) <= 1:
            return chance
    raise ValueError(f"must be a rate from 0 to 1, such as 1e-5, 0.03 or 3%, not {text!r}")


def _gilbert_elliott(text: str) -> GilbertElliott:
    chances = [_chance(part) for part in text.replace(",", " ").split()]
    if not 1 <= len(chances) <= 4:
        raise ValueError(f"must be one to four rates, netem's p,r,1-h,1-k, not {text!r}")
    return GilbertElliott(*chances) if len(chances) > 1 else GilbertElliott(chances[0], 1 - chances[0])


CHANCE = Parsed("RATE", _chance)
TIME = Parsed("TIME", values.latency)


def _profiles_help() -> str:
    lines = (f"  {profile.name:18}{profile.summary}" for profile in PROFILES.values())
    return "\b\nProfiles (illustrative; the last four are timed, and repeat):\n" + "\n".join(lines)


@click.command("link", short_help="Relay RTP over an emulated bad link, or damage a capture.", epilog=_profiles_help())
@click.option("--listen", type=LISTEN, help="Where the sender sends. RTCP may use this port or the next.")
@click.option("--to", type=TARGET, help="Where the receiver listens.")
@click.option("--input", "-i", "capture", type=FILE, help="Damage this capture instead of relaying.")
@click.option("--output", "-o", type=FILE, help="The damaged capture, as pcap.")
@click.option("--overwrite", is_flag=True, help="Replace --output if it exists.")
@click.option("--profile", type=click.Choice(list(PROFILES)), metavar="NAME", default="clean", help="See below.")
@click.option("--seed", default=0, help="The same seed does the same damage.")
@click.option("--ber", type=CHANCE, help="Bit error rate.")
@click.option("--burstiness", type=float, help="0 to below 1; a burst lasts about 1 / (1 - this) bits.")
@click.option("--spare-headers", is_flag=True, default=None, help="Flip no bits in RTP, NAL and FU headers.")
@click.option("--loss", type=CHANCE, help="Independent packet loss.")
@click.option("--gilbert-elliott", type=Parsed("P,R,1-H,1-K", _gilbert_elliott), help="Loss in runs, as in netem.")
@click.option("--delay", type=TIME, help="One way, in milliseconds unless a unit is given.")
@click.option("--jitter", type=TIME, help="Up to this much more delay; keeps the order.")
@click.option("--reorder", type=CHANCE, help="Hold this share of packets back.")
@click.option("--reorder-delay", type=TIME, help=f"By this much.  [default: {LinkSettings.reorder_delay * 1000:g}ms]")
@click.option("--duplicate", type=CHANCE, help="Deliver this share of packets twice.")
@click.option("--rate", type=BITRATE, help="Rate limit, such as 2M; 0 is none.")
@click.option("--trace", type=FILE, help="A Mahimahi trace, in place of --rate.")
@click.option(
    "--queue", type=int, metavar="PACKETS", help=f"Before --rate or --trace.  [default: {LinkSettings.queue}]"
)
@click.option("--outage", type=SECONDS, help="Go down for this long in each period.")
@click.option("--outage-every", type=SECONDS, help=f"That period.  [default: {LinkSettings.outage_every:g}]")
@click.option("--add-tag", is_flag=True, help="Add the CRC tag before the damage, for a sender that has none.")
@click.option("--raw", is_flag=True, help="Keep the undamaged packet's UDP checksum. Needs CAP_NET_RAW.")
@click.option("--return-path", type=click.Choice(list(map(str, ReturnPath))), default="same", help="For feedback.")
@click.option("--return-to", type=TARGET, help="Where the sender listens for feedback, if not where it sends from.")
@click.option("--http", type=HTTP, help="Serve /metrics and /healthz.")
@resolve_timeout_option
def command(
    listen: Address | None,
    to: Address | None,
    capture: Path | None,
    output: Path | None,
    overwrite: bool,
    profile: str,
    seed: int,
    add_tag: bool,
    raw: bool,
    return_path: str,
    return_to: Address | None,
    http: Address | None,
    resolve_timeout: float,
    **impairments: Any,
) -> None:
    """Relay RTP over an emulated bad link, or damage a capture as that link would.

    \b
      rtpmend link --listen 127.0.0.1:5002 --to 127.0.0.1:5004 --ber 1e-5 --loss 1%
      rtpmend link --listen 0.0.0.0:5002 --to receiver:5004 --profile drive --http 9100
      rtpmend link --input clean.pcap --output damaged.pcap --profile fading-radio

    A flag replaces that setting throughout the profile.
    """
    running.start()
    chosen = _profile(profile, {name: value for name, value in impairments.items() if value is not None})
    if capture and output and not (listen or to or raw or http):
        damage_capture(capture, output, overwrite, Channel(chosen, seed), add_tag)
    elif listen and to and not (capture or output):
        link = Link(
            listen,
            to,
            chosen,
            seed=seed,
            add_tag=add_tag,
            raw=raw,
            return_path=ReturnPath(return_path),
            return_to=return_to,
            resolve_timeout=resolve_timeout,
        )
        running.run_until_signal(_relay(link, to, http))
        log.info("%s", link.counts.summary())
    else:
        raise click.UsageError("give --listen and --to, or else --input and --output (which take no --raw or --http)")


def _profile(name: str, changes: dict[str, Any]) -> Profile:
    if "trace" in changes:
        if changes.get("rate"):
            raise InputError("choose one of --rate and --trace")
        changes["trace"] = read_trace(changes["trace"])
    if "loss" in changes:
        changes.setdefault("gilbert_elliott", None)  # or `--loss 0` would leave a profile's loss in runs
    profile = PROFILES[name]
    if name == "clean" and changes:
        profile = Profile.steady(LinkSettings())
    return profile.changed(**changes)


async def _relay(link: Link, to: Address, http: Address | None) -> None:
    async with contextlib.AsyncExitStack() as stack:
        if http:
            from sender.link import metrics

            # First, so that a health check passes while the receiver's name is awaited.
            bound = await stack.enter_async_context(metrics.serve(link, http))
            log.info("metrics at http://%s/metrics", join_address(bound))
        await stack.enter_async_context(link)
        log.info("relaying %s to %s, profile %s", join_address(link.address), join_address(to), link.profile.name)
        await running.keep_showing(link.counts.summary)
