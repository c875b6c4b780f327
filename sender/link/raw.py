"""Sending damaged datagrams with the UDP checksum that they had before the damage, as a radio would deliver them."""

from __future__ import annotations

import socket
import sys
from pathlib import Path

from sender.network import SocketAddress, local_host_towards
from wire import ip
from wire.datagram import word_sum
from wire.errors import InputError


def open_raw_socket(family: socket.AddressFamily) -> socket.socket:
    try:
        raw = socket.socket(family, socket.SOCK_RAW, socket.IPPROTO_UDP)
    except PermissionError as error:
        raise InputError(
            "--raw needs CAP_NET_RAW: run as root, or grant it with AmbientCapabilities=CAP_NET_RAW (systemd), "
            "--cap-add NET_RAW --entrypoint rtpmend-raw (Docker) "
            f"or `sudo setcap cap_net_raw+ep {Path(sys.executable).resolve()}`"
        ) from error
    raw.setblocking(False)
    # It gets a copy of every UDP datagram to this host, and we read none.
    raw.setsockopt(socket.SOL_SOCKET, socket.SO_RCVBUF, 0)
    return raw


class RawOutput:
    """The kernel writes the IP header, and leaves the UDP header to us on IPv6 as well as IPv4."""

    def __init__(self, family: socket.AddressFamily, source_port: int) -> None:
        self._socket = open_raw_socket(family)
        self._source_port = source_port
        self._target: SocketAddress | None = None
        self._source_host = ""

    def send(self, payload: bytes, original: bytes, target: SocketAddress) -> None:
        if target != self._target:
            self._source_host = local_host_towards(self._socket.family, target)
            self._target = target
        segment = ip.build_udp(payload, (self._source_host, self._source_port), target[:2], word_sum(original))
        try:
            # A raw IPv6 socket reads the port as a protocol number.
            self._socket.sendto(segment, (target[0], 0, *target[2:]))
        except OSError:
            self._target = None  # the route, and with it our own address, may be another next time
            raise

    def close(self) -> None:
        self._socket.close()
