"""A scripted RTSP camera on loopback, for faults that MediaMTX cannot be made to have, and a client that watches it.

Both run on one event loop, so a stall of the machine stops them together.
"""

import asyncio
import contextlib
import re
import socket

from receiver.inputs.locations import parse_rtsp_url
from receiver.inputs.rtsp.client import RtspInput
from receiver.inputs.rtsp.settings import RtspSettings
from tests.support.waiting import PATIENCE
from wire import rtcp, rtp
from wire.rtsp.messages import interleave

SSRC = 0x1234ABCD


def packet(seq, ssrc=SSRC, payload_type=97):
    return rtp.HEADER.pack(0x80, payload_type, seq, 0, ssrc) + b"video"


async def until(condition):
    async with asyncio.timeout(PATIENCE):
        while not condition():  # noqa: ASYNC110
            await asyncio.sleep(0.005)


class Camera:
    """Well behaved, and sends one packet at PLAY. A test replaces its attributes, or overrides its methods."""

    sdp = "v=0\r\nm=video 0 RTP/AVP 97\r\na=control:picture\r\n"
    lifetime = 60
    is_behind_firewall = False  # its UDP never arrives
    transport_suffix = ""
    tls = None
    sound = None  # the client's

    def __init__(self, quirk=lambda request: None, **attributes):
        """`quirk` may give a status and headers in place of the usual ones."""
        self.quirk = quirk
        self.requests, self.reports, self.packets, self.refusals = [], [], [], []
        self.plays = 0
        vars(self).update(attributes)

    @property
    def problem(self):
        """As the client tells it."""
        return self.client.state if self.client.state.startswith("cannot play") else None

    def asked(self, method):
        return [request for request in self.requests if request.startswith(method)]

    def urls(self, method):
        return [request.split()[1].removeprefix(f"rtsp://127.0.0.1:{self.port}") for request in self.asked(method)]

    def set_up_over_tcp(self):
        return ["interleaved" in request for request in self.asked("SETUP")]

    def rewrite(self, request, reply):
        return reply

    def on_play(self):
        self.send(packet(0))

    def send(self, data, is_rtcp=False):
        """To the session that played last."""
        if self.client_port is None:
            self.writer.write(interleave(4 + is_rtcp, data))
        elif not self.is_behind_firewall:
            self._udp[is_rtcp].sendto(data, ("127.0.0.1", self.client_port + is_rtcp))

    def _usual_head(self, request):
        head = f"200 OK\r\nPublic: GET_PARAMETER\r\nSession: 42; timeout={self.lifetime}"
        ports = "-".join(str(each.getsockname()[1]) for each in self._udp)
        if "interleaved" in request:
            return f"{head}\r\nTransport: RTP/AVP/TCP;interleaved=4-5{self.transport_suffix}"
        return (
            f"{head}\r\nTransport: RTP/AVP;server_port={ports}{self.transport_suffix}" if "SETUP" in request else head
        )

    async def _serve(self, reader, writer):
        client_port = None
        with contextlib.closing(writer), contextlib.suppress(EOFError, OSError):
            while True:
                if (first := await reader.readexactly(1)) == b"$":
                    size = int.from_bytes((await reader.readexactly(3))[1:])
                    self.reports.append(rtcp.parse(await reader.readexactly(size)))
                    continue
                request = (first + await reader.readuntil(b"\r\n\r\n")).decode()
                if request.startswith("RTSP/"):
                    continue
                self.requests.append(request)
                self.connection = writer
                head = self.quirk(request) or self._usual_head(request)
                body = self.sdp * request.startswith("DESCRIBE")
                sequence = re.search(r"CSeq: \d+", request)[0]
                reply = f"RTSP/1.0 {head}\r\n{sequence}\r\nContent-Length: {len(body)}\r\n\r\n{body}"
                writer.write(self.rewrite(request, reply).encode())
                if head.startswith("200") and (port := re.search(r"client_port=(\d+)", request)):
                    client_port = int(port[1])
                if head.startswith("200") and request.startswith("PLAY"):
                    self.plays += 1
                    self.writer, self.client_port = writer, client_port
                    self.on_play()

    @contextlib.asynccontextmanager
    async def serving(self):
        loop = asyncio.get_running_loop()
        with socket.socket(type=socket.SOCK_DGRAM) as for_rtp, socket.socket(type=socket.SOCK_DGRAM) as for_rtcp:
            self._udp = for_rtp, for_rtcp
            for each in self._udp:
                each.bind(("127.0.0.1", 0))
            loop.add_reader(for_rtcp, lambda: self.reports.append(rtcp.parse(for_rtcp.recv(2000))))
            server = await asyncio.start_server(self._serve, "127.0.0.1", 0, ssl=self.tls)
            self.port = server.sockets[0].getsockname()[1]
            try:
                yield
            finally:
                server.close()
                loop.remove_reader(for_rtcp)

    def watch(self, *steps, transport="tcp", path="/live", host="127.0.0.1", then=lambda: True, **settings):
        """Waits for each of `steps` to be true in turn, and for `then` once the client has closed."""

        def deliver(datagrams, on_rtcp_port):
            if not on_rtcp_port:
                self.packets += [each.payload for each in datagrams]

        async def main():
            async with self.serving():
                source = parse_rtsp_url(f"rtsp{'s' * bool(self.tls)}://me:secret@{host}:{self.port}{path}")
                chosen = RtspSettings(transport=transport, **settings)
                self.client = RtspInput(source, chosen, lambda _: None, lambda: None, self.refusals.append, self.sound)
                self.client.start(deliver)
                for step in steps or [lambda: self.packets or self.refusals]:
                    await until(step)
                await self.client.close()
                await until(then)

        asyncio.run(main())
        return self
