"""The byte stream format, which is Annex B of both H.264 and H.265: a start code before each NAL unit."""

from __future__ import annotations

START_CODE = b"\0\0\1"


def split_annex_b(data: bytes) -> list[bytes]:
    """The NAL units of a byte stream. Whatever comes before the first start code is dropped."""
    return [nal for part in data.split(START_CODE)[1:] if (nal := part.rstrip(b"\0"))]
