"""The start of the video usability information, which is the same in H.264 (E.1.1) and H.265 (E.2.1)."""

from __future__ import annotations

from collections.abc import Iterator
from fractions import Fraction

from wire.bits import BitReader

EXTENDED_SAR = 255
UNSPECIFIED = 2
# Table E-1, from aspect_ratio_idc 1
_ASPECT_RATIOS = (
    *((1, 1), (12, 11), (10, 11), (16, 11), (40, 33), (24, 11), (20, 11), (32, 11)),
    *((80, 33), (18, 11), (15, 11), (64, 33), (160, 99), (4, 3), (3, 2), (2, 1)),
)


def appearance_fields(reader: BitReader) -> Iterator[tuple[str, object]]:
    """The aspect ratio and the colours, by name, as they are read."""
    if reader.flag():  # aspect_ratio_info_present_flag
        idc = reader.u(8)
        if idc == EXTENDED_SAR:
            width, height = reader.u(16), reader.u(16)
            if width and height:
                yield "sample_aspect_ratio", Fraction(width, height)
        elif 1 <= idc <= len(_ASPECT_RATIOS):
            yield "sample_aspect_ratio", Fraction(*_ASPECT_RATIOS[idc - 1])
    if reader.flag():  # overscan_info_present_flag
        reader.flag()
    if reader.flag():  # video_signal_type_present_flag
        reader.u(3)
        yield "video_full_range_flag", reader.flag()
        if reader.flag():
            for name in ("colour_primaries", "transfer_characteristics", "matrix_coefficients"):
                yield name, reader.u(8)
    if reader.flag():  # chroma_loc_info_present_flag
        reader.ue("chroma_sample_loc_type_top_field", 5)
        reader.ue("chroma_sample_loc_type_bottom_field", 5)
