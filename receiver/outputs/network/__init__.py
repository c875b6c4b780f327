"""`rtp://` and `rtsp://` outputs."""
