"""Decodes, repairs and mends H.264."""
