"""Repair packets: a sliding-window random linear code over GF(256), after RFC 8681. docs/protect.md has the format."""

from wire.fec.decoder import Decoder
from wire.fec.encoder import Encoder
from wire.fec.packet import is_repair

__all__ = ["Decoder", "Encoder", "is_repair"]
