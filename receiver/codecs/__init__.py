"""The daemon's side of each codec: packets become coded pictures."""
