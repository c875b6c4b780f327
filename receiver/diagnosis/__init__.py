"""What went wrong with a stream, when, and what would help: the part of a report that goes beyond its frames."""
