"""Raw sockets, which get the datagrams whose checksum fails before the kernel's UDP layer drops them."""

from __future__ import annotations

import contextlib
import ctypes
import socket
import struct
import sys
import time
from collections.abc import Sequence

from receiver.inputs import sockets
from receiver.inputs.input import Deliver
from receiver.inputs.sockets import MAX_PACKET_BYTES, SocketAddress, SocketReader
from wire import ip
from wire.datagram import Datagram
from wire.errors import InputError, UnsupportedError

HOW_TO_GRANT = (
    "raw:// needs the CAP_NET_RAW capability: run as root, or grant it with `AmbientCapabilities=CAP_NET_RAW` "
    "(systemd), `--cap-add NET_RAW --entrypoint rtpmend-raw` (Docker) "
    "or `sudo setcap cap_net_raw+ep` on a private copy of Python"
)

# Classic BPF (the kernel's Documentation/networking/filter.rst): opcode, jump if true, jump if false, operand.
Instruction = tuple[int, int, int, int]
_SO_ATTACH_FILTER = 26
_LOAD_IPV4_HEADER_LENGTH = 0xB1
_LOAD_INDEX = 0x01
_LOAD_HALF_WORD_AT_INDEX = 0x48
_JUMP_IF_EQUAL = 0x15
_RETURN = 0x06
_DROP: Instruction = (_RETURN, 0, 0, 0)
_TARGET_PORT_OFFSET = 2
_PKTINFO_BYTES = 20  # the target address, then the interface (RFC 3542, 6.1)


def _attach(sock: socket.socket, program: Sequence[Instruction]) -> None:
    code = ctypes.create_string_buffer(b"".join(struct.pack("HBBI", *instruction) for instruction in program))
    sock.setsockopt(socket.SOL_SOCKET, _SO_ATTACH_FILTER, struct.pack("HP", len(program), ctypes.addressof(code)))


def drop_everything(companion: socket.socket) -> None:
    """The UDP socket beside a raw one holds the port, so that senders get no "port unreachable", but keeps nothing."""
    _attach(companion, [_DROP])


def bind(address: SocketAddress) -> socket.socket:
    if sys.platform != "linux":
        raise UnsupportedError("raw:// works only on Linux")
    family = sockets.family_of(address)
    with contextlib.ExitStack() as on_error:
        try:
            sock = on_error.enter_context(socket.socket(family, socket.SOCK_RAW, socket.IPPROTO_UDP))
        except PermissionError:
            raise InputError(HOW_TO_GRANT) from None
        # An IPv4 raw socket sees the IP header; an IPv6 one starts at UDP's, and is told the target address aside.
        find_udp = _LOAD_IPV4_HEADER_LENGTH if family == socket.AF_INET else _LOAD_INDEX
        check_port = [(_LOAD_HALF_WORD_AT_INDEX, 0, 0, _TARGET_PORT_OFFSET), (_JUMP_IF_EQUAL, 0, 1, address[1])]
        _attach(sock, [(find_udp, 0, 0, 0), *check_port, (_RETURN, 0, 0, MAX_PACKET_BYTES), _DROP])
        if family == socket.AF_INET6:
            sock.setsockopt(socket.IPPROTO_IPV6, socket.IPV6_RECVPKTINFO, 1)
        sock.bind(sockets.with_port(address, 0))
        sockets.prepare(sock)
        on_error.pop_all()
    return sock


class RawSocketReader(SocketReader):
    def __init__(self, sock: socket.socket, deliver: Deliver, port: int) -> None:
        super().__init__(sock, deliver)
        self._port = port
        self._ipv6 = sock.family == socket.AF_INET6
        self._parser = ip.IpParser()

    def _read(self) -> Datagram | None:
        if self._ipv6:
            segment, extras, _, source = self._socket.recvmsg(MAX_PACKET_BYTES, socket.CMSG_SPACE(_PKTINFO_BYTES))
            if not extras:
                return None
            addresses = socket.inet_pton(socket.AF_INET6, source[0].partition("%")[0]) + extras[0][2][:16]
            found = ip.parse_udp(addresses, segment, 0, len(segment), time.monotonic())
        else:
            found = self._parser.parse(self._socket.recv(MAX_PACKET_BYTES), 0, time.monotonic())
        if not found:
            return None
        datagram, (_, target_port) = found
        # Other ports' datagrams may have come in before the filter was attached.
        return datagram if target_port == self._port else None
