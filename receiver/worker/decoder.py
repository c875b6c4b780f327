"""What a worker needs of a codec. `receiver/codecs/codec.py` is its twin in the daemon."""

from __future__ import annotations

from typing import Protocol

from receiver.sandbox.messages import EarlySlices, Job, Reply


class Decoder(Protocol):
    """For one stream, whose pictures it gets in decoding order."""

    def run(self, job: Job) -> Reply:
        """Writes the frame, mended where it must be, and its map of macroblocks into the job's first slot."""

    def look_ahead(self, jobs: list[Job]) -> None:
        """They come next. Work on all of them is quicker now than after each decoding has emptied the caches."""

    def start_early(self, early: EarlySlices) -> None:
        """It may ignore them, since they come again in their picture's job."""

    def checkpoint(self) -> object | None:
        """Its state before the next picture, at little cost. None if it could not go back to that by itself."""

    def restore(self, checkpoint: object, job: Job) -> bool:
        """Goes back, in order to run `job` next. A checkpoint may be used again. After False, a keyframe comes next."""

    def can_decode_exactly(self, job: Job) -> bool:
        """False if the picture needs something of its references that `restore` did not bring back."""
