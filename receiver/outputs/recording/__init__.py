"""MP4 and Matroska recordings, with their sound."""
