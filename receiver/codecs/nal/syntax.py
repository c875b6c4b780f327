"""What the depacketizer and the assembler must be told of a codec."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from enum import Enum, auto
from typing import Protocol, Self

from wire.errors import UnsupportedError

FORBIDDEN_BIT = 0x80  # in the first byte of a NAL unit or payload
FU_START = 0x80  # in the FU header
FU_END = 0x40


class Role(Enum):
    """What a NAL unit is to the assembler."""

    SLICE = auto()
    PARAMETER_SET = auto()
    SEI = auto()  # that comes ahead of its picture
    TRAILER = auto()  # it may end the access unit, and so bear its marker
    END_OF_SEQUENCE = auto()  # a trailer too
    PARTITION = auto()  # of H.264's slice data
    IGNORED = auto()


class SliceIdentity(Protocol):
    """What the start of a slice header says."""

    @property
    def first_mb(self) -> int: ...

    @property
    def picture(self) -> object:
        """Equal for the slices of one picture. None if the slice depends on one that is missing."""

    @property
    def pps_id(self) -> int: ...

    @property
    def bidirectional(self) -> bool: ...

    @property
    def parity(self) -> int:
        """0 for a frame; 1 and 2 for the top and bottom fields."""

    @property
    def frame_num(self) -> int:
        """Equal for the fields of one frame."""

    @property
    def redundant(self) -> bool: ...

    def _replace(self, *, first_mb: int) -> Self: ...


class Sets(Protocol):
    """The parameter sets in force."""

    nals: tuple[bytes, ...]
    refusal: UnsupportedError | None

    @property
    def has_pps(self) -> bool: ...

    def add(self, data: bytes) -> None: ...

    def identify_after(self, previous: SliceIdentity | None, data: bytes) -> SliceIdentity | None:
        """`previous` is the slice just before, if it came whole. None if the header cannot be read."""

    def starts_after(self, previous: SliceIdentity, slices: list[bytes]) -> list[int]:
        """The rising `first_mb` of as many as are seen at a glance to differ from `previous` in that alone."""

    def copy(self) -> Self: ...


@dataclass(frozen=True, kw_only=True, slots=True)
class NalSyntax:
    # The NAL unit header, which an RTP payload starts with too. An FU header follows it, and has the type lowest.
    header_bytes: int
    type_shift: int  # in the first byte
    type_mask: int

    # For the depacketizer.
    aggregate_type: int
    fragment_type: int
    slice_types: frozenset[int]
    opening_types: frozenset[int]  # that a stream begins with
    reserved_types: frozenset[int]  # their bytes need not be escaped
    wrapper_types: frozenset[int]  # of the payloads that `unwrap` looks at
    unwrap: Callable[[bytes], bytes]  # gives the payload inside one, or else the payload itself
    suspect_types: frozenset[int]  # of the payloads that `is_interleaved` looks at
    is_interleaved: Callable[[bytes], bool]  # it has decoding order numbers, which are not supported

    # For the assembler.
    roles: Sequence[Role]  # by type
    is_other_layer: Callable[[bytes], bool] | None = None  # where the type does not say so
    is_keyframe: Callable[[bytes], bool]  # of a slice: decoding can start with its picture
    new_sets: Callable[[], Sets]
    packets_to_alias: int  # so many lost packets, and a slice of another picture may pass for one of the same

    # For the user.
    interleaved_advice: str
    no_sets_advice: str

    def type_of(self, data: bytes | bytearray) -> int:
        return data[0] >> self.type_shift & self.type_mask

    def with_type(self, data: bytes, nal_type: int) -> bytes:
        """The header of `data`, with that type and no F bit."""
        others = data[0] & ~(FORBIDDEN_BIT | self.type_mask << self.type_shift)
        return bytes([others | nal_type << self.type_shift]) + data[1 : self.header_bytes]

    def role_of(self, data: bytes) -> Role:
        if self.is_other_layer and self.is_other_layer(data):
            return Role.TRAILER
        return self.roles[data[0] >> self.type_shift & self.type_mask]
