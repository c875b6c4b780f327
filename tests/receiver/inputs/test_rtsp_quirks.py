"""What MediaMTX cannot be made to do, from a scripted camera on loopback."""

import asyncio
import contextlib
import re
import socket

import pytest

from receiver.inputs.locations import parse_rtsp_url
from receiver.inputs.rtsp import session
from receiver.inputs.rtsp.client import RtspInput
from tests.support.waiting import PATIENCE
from wire import rtcp

SDP = "v=0\r\nm=audio 0 RTP/AVP 0\r\na=control:sound\r\nm=video 0 RTP/AVP 97\r\na=control:picture\r\n"


class Camera:
    """Accepts UDP but sends only over TCP, as if behind a firewall. `quirk` may answer a request in its place."""

    def __init__(self, quirk=lambda request: None):
        self.quirk, self.requests, self.packets, self.refusals = quirk, [], [], []

    async def serve(self, reader, writer):
        over_tcp = False
        with contextlib.closing(writer), contextlib.suppress(EOFError, ConnectionError):
            while True:
                self.requests.append(request := (await reader.readuntil(b"\r\n\r\n")).decode())
                over_tcp |= "interleaved" in request
                head = self.quirk(request) or "200 OK\r\nPublic: GET_PARAMETER\r\nSession: 42; timeout=1"
                head += "\r\nTransport: RTP/AVP/TCP;interleaved=4-5" * ("interleaved" in request)
                body = SDP * request.startswith("DESCRIBE")
                sequence = re.search(r"CSeq: \d+", request)[0]
                writer.write(f"RTSP/1.0 {head}\r\n{sequence}\r\nContent-Length: {len(body)}\r\n\r\n{body}".encode())
                writer.write(b"$\0\0\1x$\4\0\3rtp" * (over_tcp and request.startswith(("PLAY", "GET_PARAMETER"))))

    def asked(self, method):
        return [request for request in self.requests if request.startswith(method)]

    def watch(self, until, transport="tcp", then=lambda: True):
        async def wait(condition):
            async with asyncio.timeout(PATIENCE):
                while not condition():  # noqa: ASYNC110
                    await asyncio.sleep(0.01)

        async def main():
            async with await asyncio.start_server(self.serve, "127.0.0.1", 0) as server:
                self.port = server.sockets[0].getsockname()[1]
                source = parse_rtsp_url(f"rtsp://me:secret@127.0.0.1:{self.port}/live")
                client = RtspInput(source, transport, lambda _: None, lambda: None, self.refusals.append)
                client.start(lambda datagram, _: self.packets.append(datagram.payload))
                await wait(until)
                await client.close()
                await wait(then)

        asyncio.run(main())


@pytest.fixture(autouse=True)
def impatient(monkeypatch):
    monkeypatch.setattr(session, "_CHECK_SECONDS", 0.02)
    monkeypatch.setattr(session, "FIRST_PACKET_SECONDS", 0.1)


def test_the_session_is_kept_alive_and_torn_down():
    camera = Camera()
    camera.watch(lambda: len(camera.packets) >= 3, then=lambda: camera.asked("TEARDOWN"))
    assert set(camera.packets) == {b"rtp"}
    assert [request.split()[1] for request in camera.asked("SETUP")] == [f"rtsp://127.0.0.1:{camera.port}/live/picture"]
    assert all("Session: 42\r\n" in request for request in camera.asked("GET_PARAMETER"))


@pytest.mark.parametrize("answer", [None, "461 Unsupported Transport"], ids=["blocked", "refused"])
def test_tcp_is_tried_when_udp_fails(answer):
    camera = Camera(lambda request: "client_port" in request and answer)
    camera.watch(lambda: camera.packets, "auto")
    assert ["interleaved" in request for request in camera.asked("SETUP")] == [False, True]


def test_a_camera_that_falls_silent_is_connected_to_again(monkeypatch):
    monkeypatch.setattr(session, "SILENCE_SECONDS", 0.1)
    camera = Camera()
    camera.watch(lambda: len(camera.asked("PLAY")) >= 2)
    assert camera.asked("TEARDOWN")


def test_a_stale_nonce_is_renewed():
    def quirk(request):
        nonce = "second" if camera.asked("GET_PARAMETER") else "first"
        return f'nonce="{nonce}"' not in request and f'401 No\r\nWWW-Authenticate: Digest realm="r", nonce="{nonce}"'

    camera = Camera(quirk)
    camera.watch(lambda: len(camera.asked("GET_PARAMETER")) >= 3)
    assert (len(camera.asked("PLAY")), camera.refusals) == (1, [])


@pytest.mark.parametrize(("host", "trusted"), [("127.0.0.1", True), ("localhost", False)])
def test_a_redirect_keeps_the_password_from_other_hosts(host, trusted):
    def quirk(request):
        if "/moved" in request:
            return "Authorization" not in request and "401 No\r\nWWW-Authenticate: Basic"
        return request.startswith("DESCRIBE") and f"302 Moved\r\nLocation: rtsp://{host}:{camera.port}/moved"

    camera = Camera(quirk)
    camera.watch(lambda: camera.packets or camera.refusals)
    assert bool(camera.packets) == any("Authorization" in request for request in camera.requests) == trusted


def test_the_way_back_is_opened_with_a_compound_report():
    with socket.socket(type=socket.SOCK_DGRAM) as server:
        server.bind(("127.0.0.1", 0))
        server.settimeout(PATIENCE)
        port = server.getsockname()[1]
        answer = f"200 OK\r\nSession: 42\r\nTransport: RTP/AVP;unicast;server_port={port}-{port}"
        camera = Camera(lambda request: "client_port" in request and answer)
        camera.watch(lambda: camera.asked("PLAY"), "udp")
        report, description = rtcp.parse(server.recv(2000))
    assert report == rtcp.ReceiverReport(description.ssrc) and description.cname
