"""One stream gives the same datagrams through each kind of input."""

import asyncio
import contextlib
import sys

import pytest

from receiver.inputs.locations import FileSource, UdpSource
from receiver.inputs.media_file import MediaFile
from receiver.inputs.udp import NEXT_PORT, UdpInput
from tests.support import captures
from tests.support.ports import free_port
from tests.support.receiving import send, write_annex_b
from wire.errors import InputError


def flow():
    return captures.flow(captures.clip()[0][:5])


def start(any_input):
    payloads = []
    any_input.start(lambda datagrams, on_rtcp_port: payloads.extend(each.payload for each in datagrams))
    return payloads


def test_a_capture_delivers_datagrams_at_each_step(tmp_path):
    with MediaFile(FileSource(str(captures.write(tmp_path / "a.pcap", flow())))) as file:
        payloads, nals = start(file), []
        counts = [len(payloads) for _ in file.read(nals.append)]
    assert counts == sorted(set(counts))
    assert len(counts) >= 5
    assert (payloads, nals) == ([datagram.payload for datagram, _ in flow()], [])


def test_a_byte_stream_delivers_nal_units_instead(tmp_path):
    with MediaFile(FileSource(str(write_annex_b(tmp_path)))) as file:
        payloads, nals = start(file), []
        list(file.read(nals.append))
    assert (payloads, nals) == ([], [nal for picture in captures.clip()[0] for nal in picture])


def test_a_socket_keeps_what_comes_between_open_and_start():
    async def receive():
        udp = UdpInput(UdpSource("127.0.0.1", 0), feedback_to=("localhost", 5007))
        async with contextlib.AsyncExitStack() as stack:
            stack.push_async_callback(udp.close)
            await udp.open()
            assert udp.feedback_target == ("127.0.0.1", 5007)
            send(flow(), int(str(udp).rpartition(":")[2]))
            return start(udp)

    assert asyncio.run(receive()) == [datagram.payload for datagram, _ in flow()]


def test_a_port_that_is_open_for_rtcp_or_sound_gives_way_to_another_streams_video():
    async def main(port):
        first = UdpInput(UdpSource("127.0.0.1", port), rtcp_port=NEXT_PORT, is_for_sound=True)
        others = [UdpInput(UdpSource("127.0.0.1", each)) for each in (port + 1, port)]
        async with contextlib.AsyncExitStack() as stack:
            for each in (first, *others):
                stack.push_async_callback(each.close)
                await each.open()
                each.start(lambda *_: None)
            return [each.state for each in others]

    port = free_port()
    assert asyncio.run(main(port)) == [f"listening on udp://127.0.0.1:{each}" for each in (port + 1, port)]


OTHER_RECEIVER = """
import asyncio, sys
from receiver.inputs.locations import UdpSource
from receiver.inputs.udp import UdpInput
asyncio.run(UdpInput(UdpSource("", int(sys.argv[1]))).open())
"""


def test_the_rtcp_port_gives_way_to_another_process_and_the_videos_own_does_not():
    async def main(port):
        first, second = (UdpInput(UdpSource("127.0.0.1", port), rtcp_port=NEXT_PORT) for _ in range(2))
        async with contextlib.AsyncExitStack() as stack:
            stack.push_async_callback(first.close)
            await first.open()
            payloads = start(first)
            other = await asyncio.create_subprocess_exec(sys.executable, "-c", OTHER_RECEIVER, str(port + 1))
            assert await other.wait() == 0
            with pytest.raises(InputError, match="already in use"):
                await second.open()
            send(flow(), port)
        return payloads

    assert asyncio.run(main(free_port())) == [datagram.payload for datagram, _ in flow()]


def test_the_rtcp_port_is_read_before_it_is_closed():
    async def main(port):
        udp = UdpInput(UdpSource("127.0.0.1", port), rtcp_port=NEXT_PORT)
        async with contextlib.AsyncExitStack() as stack:
            stack.push_async_callback(udp.close)
            await udp.open()
            payloads = start(udp)
            send(flow()[:1], port + 1)
        return payloads

    assert asyncio.run(main(free_port())) == [flow()[0][0].payload]
