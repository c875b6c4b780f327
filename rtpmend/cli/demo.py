"""`rtpmend demo`."""

from __future__ import annotations

import socket

import click

from receiver.daemon import values
from receiver.sandbox.spawner import prestart
from receiver.web.settings import WebSettings
from rtpmend.cli import running
from rtpmend.cli.parameters import HTTP, SECONDS, Parsed, codec_option
from rtpmend.demo.controls import Switches, with_link_values
from rtpmend.demo.links import DEFAULT_LINK, LINKS
from wire.codecs import H264
from wire.datagram import Address

_WEB = WebSettings()


def _default_address() -> Address:
    """The usual port, or any other if something has that."""
    try:
        socket.create_server((_WEB.host, _WEB.port)).close()
    except OSError:
        return _WEB.host, 0
    return _WEB.host, _WEB.port


@click.command("demo", short_help="Compare three receivers on a bad link, in a browser.")
@click.argument("file", required=False)
@click.option("--seconds", type=SECONDS, help="End after this much video.  [default: at Ctrl-C]")
@click.option(
    "--profile",
    type=click.Choice(list(LINKS)),
    metavar="NAME",
    default=DEFAULT_LINK.name,
    help="The link at the start; `rtpmend link --help` describes the others.",
)
@codec_option
@click.option("--seed", default=0, help="Of the link's damage.")
@click.option("--repair", type=click.Choice(["off", "crc"]), default="crc", help="off shows concealment alone.")
@click.option("--round-trip", type=Parsed("TIME", values.latency), help="Of the link.  [default: the profile's]")
@click.option("--resend", is_flag=True, help="Start with lost packets being asked for again.")
@click.option("--fec", is_flag=True, help="Start with 15% of repair packets.")
@click.option(
    "--http",
    type=HTTP,
    help=f"Where to serve the page.  [default: {_WEB.host}:{_WEB.port}, or a free port]",
)
@click.option("--http-token", metavar="TOKEN", envvar="RTPMEND_HTTP_TOKEN", help="Needed beyond loopback.")
@click.option("--http-no-auth", is_flag=True, help="Serve beyond loopback without a token.")
def command(
    file: str | None,
    seconds: float | None,
    profile: str,
    codec: str | None,
    seed: int,
    repair: str,
    round_trip: float | None,
    resend: bool,
    fec: bool,
    http: Address | bool | None,
    http_token: str | None,
    http_no_auth: bool,
) -> None:
    """Send video over a bad link, and compare three receivers in a browser.

    FILE is anything that `rtpmend send` takes, played in a loop at up to 640x360. Without it, a generated scene plays.
    """
    if isinstance(http, bool):
        raise click.BadParameter("the demo needs its page", param_hint="--http")
    link = with_link_values(LINKS[profile], {"round_trip": round_trip})
    switches = Switches(repair=repair == "crc", resend=resend, fec=fec)
    running.start()
    prestart()
    from rtpmend.demo.stage import Stage
    from rtpmend.demo.summary import summary

    host, port = http or _default_address()
    stage = Stage(file, link, seed, switches, WebSettings(host, port, http_token, http_no_auth), codec or H264)

    async def run() -> None:
        async with stage:
            click.echo(f"Open {stage.server.url} in a browser. Ctrl-C ends the demo.")
            await stage.play(seconds)

    running.run_until_signal(run())
    click.echo(summary(stage))
