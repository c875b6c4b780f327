"""Decodes H.265 with libavcodec, and conceals in the loop."""
