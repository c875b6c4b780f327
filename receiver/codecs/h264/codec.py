"""H.264 behind the daemon's `Codec` protocol."""

from __future__ import annotations

from receiver.codecs.h264.formats import NAME
from receiver.codecs.h264.header_reader import HeaderReader
from receiver.codecs.h264.payloads import PAYLOADS
from receiver.codecs.h264.syntax import SYNTAX
from receiver.codecs.nal.packet_assembler import PacketAssembler
from receiver.codecs.payloads import PayloadFormat


class H264:
    name = NAME
    payloads: PayloadFormat = PAYLOADS

    def assembler(self, *, keeps_damaged: bool, is_live: bool) -> PacketAssembler:
        return PacketAssembler(SYNTAX, keeps_damaged, is_live)

    def header_reader(self) -> HeaderReader:
        return HeaderReader()
