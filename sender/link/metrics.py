"""The link's Prometheus metrics, which are the ground truth for the receiver's packet counts."""

from __future__ import annotations

import contextlib
import time
from collections.abc import AsyncIterator, Iterator

from aiohttp import web
from prometheus_client import CollectorRegistry
from prometheus_client.core import CounterMetricFamily, GaugeMetricFamily, Metric
from prometheus_client.exposition import choose_encoder
from prometheus_client.registry import Collector

from sender import network
from sender.link.link import Link
from sender.link.settings import LinkSettings
from wire.datagram import Address

PREFIX = "rtpmend_link_"


def _counter(name: str, text: str, label: str, values: dict[str, int]) -> Metric:
    family = CounterMetricFamily(PREFIX + name, text, labels=[label])
    for key, value in values.items():
        family.add_metric([key], value)
    return family


def _mean_loss(settings: LinkSettings) -> float:
    in_runs = 0.0
    if model := settings.gilbert_elliott:
        bad_share = model.to_bad / (model.to_bad + model.to_good) if model.to_bad else 0.0
        in_runs = bad_share * model.loss_when_bad + (1 - bad_share) * model.loss_when_good
    return settings.loss + in_runs - settings.loss * in_runs


class LinkCollector(Collector):
    def __init__(self, link: Link) -> None:
        self._link = link

    def collect(self) -> Iterator[Metric]:
        link = self._link
        counts = self._link.counts
        now = time.monotonic()
        yield _counter("packets", "RTP packets by their fate; duplicates are extra copies.", "state", counts.packets)
        yield _counter("lost_packets", "Lost RTP packets by cause.", "cause", counts.losses)
        for name, text, count in (
            ("received_bytes", "Bytes of RTP that entered the link.", counts.entered_bytes),
            ("flips", "Bits flipped in RTP packets that were passed on.", counts.flipped_bits),
            ("reordered_packets", "RTP packets that were held back.", counts.reordered),
            ("send_errors", "Datagrams that crossed the link, and that the system refused to send.", link.unsent),
        ):
            yield CounterMetricFamily(PREFIX + name, text, count)

        rtcp = CounterMetricFamily(PREFIX + "rtcp_packets", "RTCP packets.", labels=["direction", "state"])
        for direction, channel in (("forward", link.reports), ("return", link.replies)):
            passed = channel.counts.packets["intact"]
            rtcp.add_metric([direction, "intact"], passed)
            rtcp.add_metric([direction, "lost"], channel.counts.entered - passed)
        yield rtcp

        phase = link.media.phase(now)
        info = GaugeMetricFamily(PREFIX + "phase_info", "The profile and phase in force.", labels=["profile", "phase"])
        info.add_metric([link.profile.name, phase.name], 1)
        yield info
        for name, text, value in (
            ("outage", "1 while the link is down.", link.media.is_down(now)),
            ("queue_packets", "Packets that wait for the rate limit or the trace.", link.media.waiting(now)),
            ("configured_ber_ratio", "The bit error rate in force.", phase.settings.ber),
            ("configured_loss_ratio", "The mean random loss in force.", _mean_loss(phase.settings)),
            ("configured_delay_seconds", "The fixed delay in force.", phase.settings.delay),
            ("configured_rate_bytes_per_second", "The rate limit in force; 0 is none.", phase.settings.rate / 8),
        ):
            yield GaugeMetricFamily(PREFIX + name, text, value)


@contextlib.asynccontextmanager
async def serve(link: Link, address: Address) -> AsyncIterator[Address]:
    """Serves /metrics and /healthz, which change nothing and show no video, and yields the bound address."""
    registry = CollectorRegistry()
    registry.register(LinkCollector(link))

    async def metrics(request: web.Request) -> web.Response:
        encode, content_type = choose_encoder(request.headers.get("Accept", ""))
        return web.Response(body=encode(registry), headers={"Content-Type": content_type})

    async def health(request: web.Request) -> web.Response:
        return web.Response(text="ok\n")

    app = web.Application()
    app.add_routes([web.get("/metrics", metrics), web.get("/healthz", health)])
    runner = web.AppRunner(app, access_log=None, shutdown_timeout=1)
    await runner.setup()
    try:
        try:
            await web.TCPSite(runner, network.look_up(address)[0][1][0], address[1]).start()
        except OSError as error:
            raise network.listen_error(address, error) from error
        yield runner.addresses[0][:2]
    finally:
        await runner.cleanup()
