"""What the daemon needs of a codec. `receiver/worker/decoder.py` is its twin inside the sandbox."""

from __future__ import annotations

from collections.abc import Callable, Iterable
from fractions import Fraction
from typing import NamedTuple, Protocol, Self

from receiver.codecs.coded import CodedPicture, Loss, Unit
from receiver.codecs.payloads import PayloadFormat
from receiver.layout import Layout
from receiver.packets.packet import Packet

MAX_REORDER_DEPTH = 16  # H.264, A.3.1
ABSENT = -1  # in place of the number of a reference picture that never came


class Format(NamedTuple):
    """What a picture's sequence parameter set says."""

    codec: str
    sps_id: int
    layout: Layout
    rate: Fraction | None
    may_reorder: bool
    least_reorder_depth: int  # as far as it is stated; a live stream starts with this
    most_reorder_depth: int  # what always suffices


class ReferenceSet(NamedTuple):
    """The pictures that must have been decoded before a picture."""

    short_term: tuple[int, ...]  # their order counts
    missing: int  # how many, long-term ones included, never came and have not been missed before


class Header(NamedTuple):
    """What a picture's slice header says of its place in the stream."""

    is_keyframe: bool  # nothing after it looks further back
    is_entry: bool  # decoding might start here: it is intra, or a recovery point
    is_reference: bool
    is_bidirectional: bool
    order: int  # picture order count
    resets_order: bool
    order_period: int  # after which the coded count wraps; 0 if it only follows from frame_num
    allows_gaps: bool  # the sender may leave reference pictures out on purpose
    starts_refresh: bool  # it is a recovery point: decoding from here becomes exact
    lacks_field: bool  # it is one field, and the other may have been lost
    qp: int = 26  # of its first slice
    predicts_motion: bool = False  # H.265: its vectors depend on those of an earlier picture
    # H.264 numbers its reference pictures.
    frame_num: int = 0
    frame_num_gap: int = 0  # values passed over since the picture before, modulo the period
    frame_num_period: int = 0
    # H.265 names them instead.
    reference_set: ReferenceSet | None = None
    is_output: bool = True  # otherwise it is decoded, but not shown
    is_discarded: bool = False  # a leading picture whose references the stream does not have: it is not even decoded


class Prediction(NamedTuple):
    """What a picture is predicted from. Pictures go by their numbers."""

    held_before: frozenset[int]  # all the reference pictures that the decoder holds
    held_after: frozenset[int]
    references: Callable[[], Iterable[int]]  # those that its slices can name; costly, so asked only amid damage
    refreshed_from: int | None  # a recovery point whose promise covers this picture


class Assembler(Protocol):
    """Packets become coded pictures, damaged and incomplete ones included."""

    def push(self, packet: Packet) -> None: ...

    def push_run(self, run: list[Packet]) -> int:
        """Takes as many as only add to the open picture, which may be none. See `receiver/packets/runs.py`."""

    def push_unit(self, unit: Unit) -> None:
        """From a byte stream, which needs no depacketizing."""

    def describe(self, parameter_sets: Iterable[bytes]) -> None:
        """From an SDP."""

    def close(self) -> None:
        """No more of the open picture is to be expected."""

    def take(self) -> list[CodedPicture]:
        """The pictures that have ended since the last call."""

    @property
    def has_open_picture(self) -> bool: ...

    @property
    def open_keyframe(self) -> CodedPicture | None:
        """A keyframe that is still arriving, and is flawless so far."""

    def why_no_picture(self) -> str | None: ...

    def copy(self) -> Self: ...


class HeaderReader(Protocol):
    """Follows the pictures in decoding order, and with them the decoder's references, without decoding anything."""

    def format(self, picture: CodedPicture) -> Format | None:
        """None if no parameter sets have come. Raises UnsupportedError."""

    def read(self, picture: CodedPicture) -> Header | None:
        """If no header came intact, what a damaged one claims, provided that it follows on from the last."""

    def predict(self, number: int, loss: Loss) -> Prediction:
        """For the picture just read."""

    def sets_used(self, picture: CodedPicture) -> set[bytes]: ...

    def copy(self) -> Self: ...


class Codec(Protocol):
    name: str  # FFmpeg's
    payloads: PayloadFormat  # for the packet stages

    def assembler(self, *, keeps_damaged: bool, is_live: bool) -> Assembler: ...

    def header_reader(self) -> HeaderReader: ...
