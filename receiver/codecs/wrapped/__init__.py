"""Video that comes as a byte stream and not in its own RTP payload format: in MPEG-TS, or straight in UDP."""
