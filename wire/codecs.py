"""The codecs, by FFmpeg's names for them."""

H264 = "h264"
H265 = "hevc"
TITLES = {H264: "H.264", H265: "H.265"}
