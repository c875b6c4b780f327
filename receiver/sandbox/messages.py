"""What the daemon and a worker say to each other.

The worker trusts the daemon, so jobs are pickled. The daemon distrusts the worker, so a reply is one fixed record whose
every field is checked; it names no sizes, offsets or slots.
"""

from __future__ import annotations

import pickle
import struct
from enum import IntEnum
from typing import NamedTuple

from receiver.codecs.coded import NO_LOSS, CodedPicture, Loss
from receiver.layout import Layout
from receiver.settings import Conceal, Plugin, Repair
from wire.errors import MalformedError

LENGTH = struct.Struct("<I")
MAX_STAND_INS = 3  # lost pictures in a row that are made up; further ones repeat the last
PROTECTIONS = ("seccomp", "no_new_privs", "rlimits")
NOTE_BYTES = 96  # of text in one reply
MAX_NOTICE_BYTES = 5 * NOTE_BYTES


class Effort(IntEnum):
    """What a live stream still has time for."""

    FULL = 0
    NO_REPAIR = 1
    CHEAP_CONCEALMENT = 2


class Wanted(IntEnum):
    """How much of a frame the worker is to copy out."""

    NOTHING = 0
    SAMPLES = 1  # of its luma, for the estimate of damage
    ALL = 2


class Seed(NamedTuple):
    """The last frame of the worker that this one replaces."""

    slot: int
    layout: Layout


class Job(NamedTuple):
    number: int
    picture: CodedPicture
    codec: str
    sps_id: int
    slots: tuple[int, ...]  # for the picture, then for stand-ins for those lost before it
    conceal: Conceal
    repair: Repair
    loss: Loss = NO_LOSS
    effort: Effort = Effort.FULL
    following: CodedPicture | None = None  # if it is already in hand
    seed: Seed | None = None
    is_live: bool = False
    picture_number: int = 0  # in decoding order; it comes again when the picture does
    rewinds: bool = False  # to the checkpoint before the picture
    checkpoints: tuple[int, ...] = ()  # to keep: the numbers of the pictures after them, perhaps this one's too
    starts_afresh: bool = False  # as in `Task`
    wanted: Wanted = Wanted.ALL


class EarlySlices(NamedTuple):
    """Of a keyframe that is still arriving. They get no reply, and come again in its job."""

    first: int  # their place among its slices
    slices: list[bytes]


Batch = list[Job] | list[EarlySlices]  # answered at once, unless it is slow


def encode(message: Batch | Plugin) -> bytes:
    """A worker that is to have a plug-in gets that first."""
    body = pickle.dumps(message, pickle.HIGHEST_PROTOCOL)
    return LENGTH.pack(len(body)) + body


class Status(IntEnum):
    READY = 0
    DECODED = 1
    UNUSABLE = 2
    FAILED = 3  # a bug or a lack of memory; the worker exits
    NOTICE = 4  # about a plug-in; it answers no job


class Notice(IntEnum):
    """The `number` of a reply that is a notice."""

    LOADING = 0
    CALLING = 1
    RETURNED = 2  # from either
    TEXT = 3  # a part of the next notice's text
    PRINTED = 4
    FAILED = 5
    REFUSED = 6  # it failed, and likely at something that the sandbox forbids
    TRIAL_FAILED = 7


class Trait(IntEnum):
    """Bits of `Reply.traits`. An IntFlag would cost microseconds at each test."""

    KEYFRAME = 1
    RESETS_ORDER = 2  # shown after all before it
    BIDIRECTIONAL = 4
    MADE_UP_REFERENCES = 8  # decoding began anew just before it, so every reference is a stand-in
    HEADER_AS_CLAIMED = 16  # its header came in a damaged packet, and was decoded as it came
    CHECKPOINT_KEPT = 32  # the worker can go back to just before it
    NEW_WORKER = 64  # set by the supervisor, on a replacement's first frame
    ONLY_HELD = 128  # it decoded whole, and was then drawn back to a still scene from before a loss


_RECORD = struct.Struct("<IBBBxqII3f96s")
_ALL_TRAITS = sum(Trait)
_MAX_SECONDS = 3600.0


class Reply(NamedTuple):
    number: int
    status: int
    traits: int = 0
    stand_ins: int = 0
    order: int = 0  # the picture order count
    protections: int = 0  # when READY: a bit for each of PROTECTIONS
    repaired_packets: int = 0
    decode_seconds: float = 0.0
    repair_seconds: float = 0.0
    conceal_seconds: float = 0.0
    note: bytes = b""

    def encode(self) -> bytes:
        return _RECORD.pack(*self)

    @classmethod
    def decode(cls, data: bytes) -> Reply:
        reply = cls._make(_RECORD.unpack(data))
        times = reply.decode_seconds, reply.repair_seconds, reply.conceal_seconds
        if reply.status > Status.NOTICE or reply.traits > _ALL_TRAITS or not all(0 <= t < _MAX_SECONDS for t in times):
            raise MalformedError("the worker's reply is out of range")
        return reply

    @property
    def text(self) -> str:
        return "".join(chr(byte) if 32 <= byte < 127 else "?" for byte in self.note.rstrip(b"\0"))


REPLY_BYTES = _RECORD.size
