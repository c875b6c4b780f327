"""H.265 behind the daemon's `Codec` protocol."""

from __future__ import annotations

from receiver.codecs.h265.formats import NAME
from receiver.codecs.h265.header_reader import HeaderReader
from receiver.codecs.h265.payloads import PAYLOADS
from receiver.codecs.h265.syntax import SYNTAX
from receiver.codecs.nal.packet_assembler import PacketAssembler
from receiver.codecs.payloads import PayloadFormat


class H265:
    name = NAME
    payloads: PayloadFormat = PAYLOADS

    def assembler(self, *, keeps_damaged: bool, is_live: bool) -> PacketAssembler:
        return PacketAssembler(SYNTAX, keeps_damaged, is_live)

    def header_reader(self) -> HeaderReader:
        return HeaderReader()
