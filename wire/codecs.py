"""The codecs, by FFmpeg's names for them, and how their RTP payloads differ at a glance."""

from wire.h265.nal import has_valid_header

H264 = "h264"
H265 = "hevc"
TITLES = {H264: "H.264", H265: "H.265"}

# H.264's usual SEI messages start as H.265's TSA slices would, in temporal layer 0 (which has none) or a high one.
_H264_SEI_STARTS = (b"\6\1", b"\6\4", b"\6\5", b"\6\6", b"\6\7")


def looks_like_h265(payload: bytes) -> bool:
    """Nothing else of H.264's starts so."""
    return has_valid_header(payload) and not payload.startswith(_H264_SEI_STARTS)
