"""RTSP 1.0 (RFC 2326), as the client and the publisher both speak it. No I/O."""
