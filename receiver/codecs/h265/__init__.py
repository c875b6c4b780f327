"""H.265 in RTP (RFC 7798)."""
