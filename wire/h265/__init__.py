"""H.265 syntax. Clause numbers are those of ITU-T H.265, and fields have its names."""
