"""Files on disk: their names, segments and `--keep`, and the formats that need no muxer."""
