"""What the outputs need of a codec, to copy a sender's pictures and to splice encoded ones in among them."""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple, Protocol

from receiver.codecs.coded import CodedPicture
from wire.codecs import H264, H265

START_CODE = b"\0\0\0\1"  # of the byte stream format, which H.264 and H.265 share


class Bitstream(NamedTuple):
    """The NAL units that make one frame."""

    parameter_sets: tuple[bytes, ...]  # none where those before are still in force
    nals: tuple[bytes, ...]
    codec: str = H264

    def annex_b(self) -> bytes:
        return START_CODE.join((b"", *self.parameter_sets, *self.nals))


class Encoding(NamedTuple):
    encoder: str  # FFmpeg's name
    options: dict[str, str]


class Copier(Protocol):
    """Follows one output stream. A `group` is a picture and those after it that are shown before it."""

    def can_copy(self, picture: CodedPicture) -> bool:
        """Whether players can decode such a picture."""

    def copy(self, picture: CodedPicture, with_sets: bool) -> Bitstream:
        """In decoding order. Parameter sets come with it if they have changed, or if asked for."""

    def encoding(self, picture: CodedPicture) -> Encoding:
        """For frames that take the place of such pictures. It needs no more of a player than they do."""

    def plain_encoding(self) -> Encoding:
        """For frames that take the place of pictures of which only the codec is known."""

    def from_encoder(self, data: bytes) -> Bitstream: ...

    def resume_at_intra(self, group: Sequence[CodedPicture]) -> bool:
        """Has `copy` make a keyframe of the recovery point that opens the group, and leave the rest of it out."""

    def stand_in_encoding(self, group: Sequence[CodedPicture]) -> Encoding | None:
        """For a frame from which the group, which opens with a recovery point, can be predicted."""

    def resume_after(
        self, stand_in: Bitstream, replaced: CodedPicture | None, group: Sequence[CodedPicture]
    ) -> Bitstream | None:
        """That frame as a keyframe of the sender's own sequence, after which `copy` goes on with the group.

        `replaced` is the picture that the frame was made of, unless that was lost.
        """


def copier_for(codec: str) -> Copier:
    # They import this module.
    from receiver.codecs.h264.copier import H264Copier
    from receiver.codecs.h265.copier import H265Copier

    return H265Copier() if codec == H265 else H264Copier()
