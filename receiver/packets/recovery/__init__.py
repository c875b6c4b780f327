"""Gets missing packets back from what a sender adds to its stream: RTX, RED, ULPFEC and our own repair packets."""
