"""Fixed-length and Exp-Golomb codes in a raw byte sequence payload (RBSP), which H.264 and H.265 share."""

from __future__ import annotations

import re

from wire.errors import MalformedError

MAX_UE = 2**32 - 2
MAX_SE = 2**31 - 1
_NEEDS_ESCAPE = re.compile(b"\0\0(?=[\0-\3]|\\Z)")


class TruncatedError(MalformedError):
    """The data ends inside a syntax element."""


class BitReader:
    """Reads headers. Each read takes time in proportion to the data's length, so it is no use for slice data."""

    __slots__ = ("_left", "_size", "_value")

    def __init__(self, rbsp: bytes) -> None:
        self._value = int.from_bytes(rbsp)
        self._size = self._left = 8 * len(rbsp)

    @property
    def position(self) -> int:
        return self._size - self._left

    def u(self, bits: int) -> int:
        left = self._left - bits
        if left < 0:
            raise TruncatedError("the header ends too soon")
        value = self._value >> left
        self._value -= value << left
        self._left = left
        return value

    def flag(self) -> bool:
        if not self._left:
            raise TruncatedError("the header ends too soon")
        self._left -= 1
        if not self._value >> self._left:
            return False
        self._value ^= 1 << self._left
        return True

    def ue(self, name: str, most: int = MAX_UE) -> int:
        """The code has twice its leading zeros, plus one bit (9.1)."""
        bits = self._value
        zeros = self._left - bits.bit_length()
        left = self._left - 2 * zeros - 1
        if zeros > 31:
            raise MalformedError(f"{name} is not an Exp-Golomb code")
        if left < 0:
            raise TruncatedError("the header ends too soon")
        value = (bits >> left) - 1
        self._value = bits & (1 << left) - 1
        self._left = left
        if value > most:
            raise MalformedError(f"{name} is {value}, above its limit of {most}")
        return value

    def se(self, name: str, least: int = -MAX_SE, most: int = MAX_SE) -> int:
        code = self.ue(name)
        value = (code + 1) >> 1 if code & 1 else -(code >> 1)
        if not least <= value <= most:
            raise MalformedError(f"{name} is {value}, outside {least} to {most}")
        return value

    def copy(self) -> BitReader:
        twin = BitReader(b"")
        twin._value, twin._size, twin._left = self._value, self._size, self._left
        return twin

    def skip_if(self, bits: int, value: int) -> bool:
        """Reads so many bits only if they have that value, and returns whether they do."""
        left = self._left - bits
        if left < 0 or self._value >> left != value:
            return False
        self._value -= value << left
        self._left = left
        return True

    def more_rbsp_data(self) -> bool:
        """Whether any set bit is left besides the stop bit."""
        return self._value.bit_count() > 1


class BitWriter:
    __slots__ = ("_bits", "_bytes", "_value")

    def __init__(self) -> None:
        self._bytes = bytearray()
        self._value = self._bits = 0

    @property
    def position(self) -> int:
        return 8 * len(self._bytes) + self._bits

    def u(self, bits: int, value: int) -> None:
        if value >> bits:
            raise ValueError(f"{value} does not fit in {bits} bits")
        self._value = self._value << bits | value
        self._bits += bits
        if self._bits >= 256:
            whole, self._bits = divmod(self._bits, 8)
            self._bytes += (self._value >> self._bits).to_bytes(whole)
            self._value &= (1 << self._bits) - 1

    def flag(self, value: bool) -> None:
        self.u(1, value)

    def ue(self, value: int) -> None:
        self.u(2 * (value + 1).bit_length() - 1, value + 1)

    def se(self, value: int) -> None:
        self.ue(2 * value - 1 if value > 0 else -2 * value)

    def copy(self, rbsp: bytes, start: int, end: int) -> None:
        """Append bits `start` to `end` of other data."""
        covering = int.from_bytes(rbsp[start // 8 : (end + 7) // 8])
        self.u(end - start, (covering >> (-end % 8)) & ((1 << (end - start)) - 1))

    def trailing_bits(self) -> None:
        self.u(1, 1)
        self.u(-self._bits % 8, 0)

    def digits(self) -> str:
        """What was written, as a string of 0 and 1."""
        return "".join(f"{byte:08b}" for byte in self.to_bytes())[: self.position]

    def to_bytes(self) -> bytes:
        """What was written, padded with zeros to a whole byte, and not escaped."""
        padding = -self._bits % 8
        return bytes(self._bytes) + (self._value << padding).to_bytes((self._bits + padding) // 8)


def stop_bit(rbsp: bytes) -> int:
    """The offset of the last set bit, or -1."""
    data = rbsp.rstrip(b"\0")
    return 8 * len(data) - (data[-1] & -data[-1]).bit_length() if data else -1


def unescape(nal: bytes) -> bytes:
    """Remove each emulation_prevention_three_byte."""
    return nal.replace(b"\0\0\3", b"\0\0")


def escape(rbsp: bytes) -> bytes:
    return _NEEDS_ESCAPE.sub(b"\0\0\3", rbsp) if b"\0\0" in rbsp else rbsp
