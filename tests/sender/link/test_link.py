"""The link in this process, between real sockets."""

import asyncio
import socket
import subprocess
import time

import aiohttp
import pytest
import uvloop
from prometheus_client.parser import text_string_to_metric_families

from sender import network
from sender.link import metrics
from sender.link.channel import Channel
from sender.link.link import Link, ReturnPath
from sender.link.settings import LinkSettings
from tests.support.collector import Collector
from tests.support.peers import program
from tests.support.ports import free_port
from tests.support.waiting import wait_for
from wire import rtcp, rtp, tag
from wire.datagram import word_sum
from wire.errors import InputError

ANY_PORT = ("127.0.0.1", 0)
PACKETS = [rtp.build(False, 96, seq, 0, 1, b"\x41" + bytes(100)) for seq in range(100)]
REPORT, REQUEST = rtcp.build(rtcp.SenderReport(1, 0, 0, 0, 0)), rtcp.build(rtcp.PictureLoss(2, 1))


async def until(condition):
    await asyncio.to_thread(wait_for, condition)


async def feed(link, sender, packets=PACKETS):
    expected = link.counts.entered + len(packets)
    for packet in packets:
        sender.sockets[0].sendto(packet, link.address)
    await until(lambda: link.counts.entered == expected)


@pytest.mark.parametrize(("near", "far"), [("127.0.0.1", "::1"), ("::1", "127.0.0.1")])
def test_it_delivers_what_the_offline_channel_does_whatever_rtcp_passes(near, far):
    settings = LinkSettings(ber=1e-3, spare_headers=True, loss=0.1, duplicate=0.1, delay=0.05)
    offline = Channel(settings, 3)
    expected = [out.payload for packet in PACKETS for out in offline.send(tag.add(packet), 0)]

    async def main():
        async with Link((near, 0), receiver.address, settings, seed=3, add_tag=True) as link:
            started = time.monotonic()
            await feed(link, sender, PACKETS[:50])
            sender.sockets[0].sendto(REPORT, link.address)
            await feed(link, sender, PACKETS[50:])
            await until(lambda: len(receiver.media) == len(expected))
            assert receiver.times[0] - started >= 0.05
            assert link.counts == offline.counts

    with Collector(near) as sender, Collector(far) as receiver:
        uvloop.run(main())
    assert receiver.media == expected


def test_settings_change_while_it_runs_and_deliveries_carry_the_original_sum():
    delivered = []

    async def main():
        async with Link(ANY_PORT, None, LinkSettings(), on_delivery=delivered.append) as link:
            await feed(link, sender)
            link.configure(LinkSettings(ber=0.05))
            assert link.settings.ber == 0.05
            await feed(link, sender)
            await until(lambda: len(delivered) == 200)

    with Collector() as sender:
        uvloop.run(main())
    assert [datagram.payload in PACKETS for datagram in delivered] == [True] * 100 + [False] * 100
    assert [datagram.sent_sum for datagram in delivered] == [word_sum(packet) for packet in PACKETS] * 2


@pytest.mark.parametrize("index", [0, 1], ids=["same port", "next port"])
def test_rtcp_goes_both_ways(index):
    async def main():
        async with Link(("127.0.0.1", free_port()), receiver.address, LinkSettings(delay=0.01)) as link:
            sender.sockets[index].sendto(REPORT, ("127.0.0.1", link.address[1] + index))
            await until(lambda: (receiver.reports, receiver.next_port)[index] == [REPORT])
            receiver.reply(REQUEST, index)
            await until(lambda: (sender.reports, sender.next_port)[index] == [REQUEST])
            assert sender.sources[index][1] == link.address[1] + index
            assert link.counts.entered == 0

    with Collector() as sender, Collector() as receiver:
        uvloop.run(main())


@pytest.mark.parametrize(("path", "passes"), [(ReturnPath.SAME, 0), (ReturnPath.CLEAN, 1), (ReturnPath.NONE, 0)])
def test_the_return_path_drops_damaged_rtcp(path, passes):
    async def main():
        async with Link(ANY_PORT, receiver.address, LinkSettings(), return_path=path) as link:
            await feed(link, sender, PACKETS[:1])
            await until(lambda: receiver.media)
            link.configure(LinkSettings(ber=0.5))
            receiver.reply(REQUEST)
            await until(lambda: link.replies.counts.entered)

    with Collector() as sender, Collector() as receiver:
        uvloop.run(main())
    assert sender.reports + sender.media == [REQUEST] * passes


@pytest.mark.parametrize(("tagged", "add_tag", "warnings"), [(False, False, 1), (True, False, 0), (False, True, 0)])
def test_it_warns_once_of_damage_that_cannot_be_seen(caplog, tagged, add_tag, warnings):
    async def main():
        async with Link(ANY_PORT, receiver.address, LinkSettings(ber=0.01), add_tag=add_tag) as link:
            await feed(link, sender, [tag.add(packet) if tagged else packet for packet in PACKETS])

    with Collector() as sender, Collector() as receiver:
        uvloop.run(main())
    assert caplog.text.count("fresh UDP checksum") == warnings


def test_junk_passes_and_what_is_held_is_bounded(monkeypatch):
    monkeypatch.setattr("sender.link.link.MAX_HELD_BYTES", 5000)

    async def main():
        settings = LinkSettings(ber=0.1, spare_headers=True, delay=60)
        async with Link(ANY_PORT, receiver.address, settings, add_tag=True) as link:
            await feed(link, sender, [b"", b"\x80", b"\x9f" * 20, b"\x90\x60" + bytes(14), *PACKETS[:50]])
            assert 30 < link.counts.losses["queue"] < 50

    with Collector() as sender, Collector() as receiver:
        uvloop.run(main())


def test_a_name_may_resolve_late_and_move(monkeypatch):
    look_up, hosts, asked = socket.getaddrinfo, {}, []

    def from_table(host, *rest):
        asked.append(host)
        if host == "receiver" and host not in hosts:
            raise socket.gaierror(socket.EAI_NONAME, "Name or service not known")
        return look_up(hosts.get(host, host), *rest)

    monkeypatch.setattr(socket, "getaddrinfo", from_table)
    monkeypatch.setattr(network, "RETRY_INTERVAL", 0.01)
    monkeypatch.setattr(network, "REFRESH_INTERVAL", 0.01)

    async def main():
        with pytest.raises(InputError, match="cannot resolve receiver"):
            await network.Target.resolve(("receiver", 5004), 0)
        resolving = asyncio.create_task(network.Target.resolve(("receiver", 5004), 90))
        await until(lambda: len(asked) > 3)
        hosts["receiver"] = "127.0.0.2"
        target = await resolving
        assert target.address == ("127.0.0.2", 5004)
        following = asyncio.create_task(target.follow())
        hosts["receiver"] = "127.0.0.3"
        await until(lambda: target.address == ("127.0.0.3", 5004))
        following.cancel()

    uvloop.run(main())


def test_metrics_are_the_truth_and_clean_under_promtool():
    async def main():
        settings = LinkSettings(ber=5e-4, spare_headers=True, loss=0.1)
        async with Link(ANY_PORT, receiver.address, settings) as link, metrics.serve(link, ANY_PORT) as (host, port):
            await feed(link, sender)
            async with aiohttp.ClientSession(f"http://{host}:{port}", raise_for_status=True) as session:
                await session.get("/healthz")
                return await (await session.get("/metrics")).text()

    with Collector() as sender, Collector() as receiver:
        text = uvloop.run(main())
    samples = [sample for family in text_string_to_metric_families(text) for sample in family.samples]
    assert all(sample.name.startswith("rtpmend_link_") for sample in samples)
    intact = sum(packet in PACKETS for packet in receiver.media)
    assert {s.labels["state"]: s.value for s in samples if s.name == "rtpmend_link_packets_total"} == {
        "intact": intact,
        "damaged": len(receiver.media) - intact,
        "lost": 100 - len(receiver.media),
        "duplicate": 0,
    }
    assert 0 < intact < len(receiver.media) < 100
    subprocess.run([program("promtool"), "check", "metrics"], input=text, text=True, check=True)
