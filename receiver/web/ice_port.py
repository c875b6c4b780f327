"""One UDP port for all WebRTC viewers, so that a firewall or a container's port mapping can name it.

aioice opens a port for each viewer and interface, and none on loopback. Here each viewer's ICE agent gets a share of
our socket instead. Packets are told apart by the user name in a signed connectivity check, and then by their source.
"""

from __future__ import annotations

import asyncio
import socket
from collections.abc import Sequence
from typing import Any, cast

from aioice import Candidate, Connection, stun
from aioice.candidate import candidate_foundation, candidate_priority
from aioice.ice import StunProtocol

from wire.datagram import Address

MAX_ADDRESSES_A_VIEWER = 16  # a browser checks from each of its interfaces
_MAPPED = "::ffff:"


class _AgentTransport:
    """Stands in for the socket of one viewer's agent."""

    def __init__(self, port: IcePort, agent: Connection) -> None:
        self._port = port
        self.agent = agent
        self.protocol = StunProtocol(agent)
        self.addresses: set[Address] = set()

    def sendto(self, data: bytes, address: Address) -> None:
        self._port.send(data, address)

    def close(self) -> None:
        self._port.release(self)
        self.protocol.connection_lost(None)


class IcePort(asyncio.DatagramProtocol):
    def __init__(self, sock: socket.socket) -> None:
        self._number: int = sock.getsockname()[1]
        self._ipv6 = sock.family == socket.AF_INET6
        self._transport: asyncio.DatagramTransport | None = None
        self._congested = False  # the network is slower than the video: drop packets, or they would pile up
        self._by_name: dict[str, _AgentTransport] = {}
        self._by_address: dict[Address, _AgentTransport] = {}

    def connection_made(self, transport: asyncio.BaseTransport) -> None:
        self._transport = cast(asyncio.DatagramTransport, transport)

    def pause_writing(self) -> None:
        self._congested = True

    def resume_writing(self) -> None:
        self._congested = False

    def adopt(self, agent: Connection, hosts: Sequence[str]) -> None:
        """Make the agent offer this port on each of the hosts, and open none of its own."""
        candidates = [
            Candidate(
                foundation=candidate_foundation("host", "udp", host),
                component=1,
                transport="udp",
                priority=candidate_priority(1, "host", local_pref=65535 - rank),
                host=host,
                port=self._number,
                type="host",
            )
            for rank, host in enumerate(hosts)
        ]

        async def gather(component: int, addresses: list[str], timeout: int = 0) -> list[Candidate]:  # noqa: ASYNC109
            viewer = self._by_name[agent.local_username] = _AgentTransport(self, agent)
            viewer.protocol.connection_made(cast(asyncio.BaseTransport, viewer))
            viewer.protocol.local_candidate = candidates[0]
            agent._protocols.append(viewer.protocol)
            return candidates

        agent.get_component_candidates = gather  # type: ignore[method-assign]

    def release(self, viewer: _AgentTransport) -> None:
        if self._by_name.get(viewer.agent.local_username) is viewer:
            del self._by_name[viewer.agent.local_username]
        for address in viewer.addresses:
            if self._by_address.get(address) is viewer:
                del self._by_address[address]

    def send(self, data: bytes, address: Address) -> None:
        transport = self._transport
        if transport and not transport.is_closing() and not self._congested:
            host, port = address
            transport.sendto(data, (_MAPPED + host if self._ipv6 and ":" not in host else host, port))

    def datagram_received(self, data: bytes, addr: tuple[Any, ...]) -> None:
        address = (addr[0].removeprefix(_MAPPED), addr[1])
        if data[:2] == b"\0\1":  # a Binding request (RFC 8489, 5)
            self._learn_address(data, address)
        if viewer := self._by_address.get(address):
            viewer.protocol.datagram_received(data, address)

    def _learn_address(self, request: bytes, address: Address) -> None:
        try:
            message = stun.parse_message(request)
        except ValueError:
            return
        viewer = self._by_name.get(message.attributes.get("USERNAME", "").partition(":")[0])
        if (
            viewer
            and len(viewer.addresses) < MAX_ADDRESSES_A_VIEWER
            and "MESSAGE-INTEGRITY" in message.attributes
            and message.check_message_integrity(viewer.agent.local_password.encode())
        ):
            viewer.addresses.add(address)
            self._by_address[address] = viewer

    def close(self) -> None:
        if self._transport:
            self._transport.close()
