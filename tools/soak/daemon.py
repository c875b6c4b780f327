"""A real daemon on loopback meets restarts, outages, vanishing viewers and junk, and is then killed outright."""

import contextlib
import http.client
import random
import re
import signal
import socket
import struct
import time

from tests.support import captures
from tests.support.peers import RTPMEND
from tests.support.receiving import Receiver, send
from tests.support.waiting import wait_for
from tools.soak import processes
from tools.soak.fuzz import mutated

PICTURES = 10  # in each round
JUNK = 1000  # in each round
MAX_GROWTH = 16.0  # MB


def _send_junk(port, chance):
    """Noise, and packets that look like video from ever new sources."""
    seeds = [datagram.payload for datagram, _ in captures.flow(captures.clip()[0][1:5])]
    with socket.socket(type=socket.SOCK_DGRAM) as udp:
        for index in range(JUNK):
            seed = chance.choice(seeds)
            lookalike = mutated(seed[:8] + chance.randbytes(4) + seed[12:], chance)
            udp.sendto(lookalike if index % 2 else chance.randbytes(chance.randrange(1500)), ("127.0.0.1", port))
            if index % 20 == 0:
                time.sleep(0.002)


def _http_port(receiver):
    return int(re.search(r"metrics at http://\S+:(\d+)", receiver.output)[1])


def _await_libraries(receiver):
    """The viewers' libraries load in the background, which must not pass for growth. An answer waits for them."""
    with contextlib.closing(http.client.HTTPConnection("127.0.0.1", _http_port(receiver), timeout=60)) as connection:
        connection.request("POST", "/whep", "v=0\r\nm=video nonsense\r\n", {"Content-Type": "application/sdp"})
        assert b"not valid SDP for WebRTC" in connection.getresponse().read()


def _viewer(http_port):
    viewer = socket.create_connection(("127.0.0.1", http_port), timeout=60)
    viewer.sendall(b"GET /video.mjpeg HTTP/1.1\r\nHost: 127.0.0.1\r\n\r\n")
    viewer.setsockopt(socket.SOL_SOCKET, socket.SO_LINGER, struct.pack("ii", 1, 0))  # it ends with a reset
    return viewer


def _round(receiver, chance):
    before = receiver.metric("frames_total", state="intact")
    port = receiver.port()
    with _viewer(_http_port(receiver)):
        _send_junk(port, chance)
        time.sleep(chance.choice((0.3, 0.3, 1.0)))  # an outage, after which the sender is a new one
        send(captures.flow(captures.clip()[0][:PICTURES], ssrc=chance.getrandbits(32)), port)
        wait_for(lambda: receiver.metric("frames_total", state="intact") >= before + PICTURES)


def _holdings(receiver):
    send(captures.flow(captures.clip()[0][:PICTURES], ssrc=time.monotonic_ns() % 2**32), receiver.port())
    wait_for(lambda: receiver.metric("viewers") == 0)
    time.sleep(0.2)  # for the daemon to close the connection of that very question
    family = processes.family(receiver.popen.pid)
    counts = len(family), sum(map(processes.descriptors, family)), sum(map(processes.frame_memories, family))
    return counts, sum(map(processes.megabytes, family))


def run(rounds, seed, command=RTPMEND):
    chance = random.Random(seed)
    with Receiver("--input", "udp://127.0.0.1:0", "--http", "127.0.0.1:0", command=command) as receiver:
        _await_libraries(receiver)
        _round(receiver, chance)
        counts, memory = _holdings(receiver)
        for _ in range(rounds):
            _round(receiver, chance)
        wait_for(lambda: _holdings(receiver)[0] <= counts)
        counts_after, memory_after = _holdings(receiver)
        assert memory_after - memory < MAX_GROWTH and "Traceback" not in receiver.output, receiver.output
        assert receiver.metric("worker_restarts_total") == 0

        family = processes.family(receiver.popen.pid)
        killed = time.monotonic()
        receiver.popen.send_signal(signal.SIGKILL)
        wait_for(lambda: not any(map(processes.is_alive, family)))
        gone = time.monotonic() - killed
    return {
        "rounds": f"{rounds}, each with a new sender, an outage, a vanishing viewer and {JUNK} junk datagrams",
        "processes, descriptors and shared mappings": f"{counts} before, {counts_after} after",
        "memory": f"{memory_after - memory:+.1f} MB",
        "kill -9": f"all {len(family)} processes gone in {1000 * gone:.0f} ms",
    }
