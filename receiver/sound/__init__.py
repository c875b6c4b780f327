"""Sound: from packets to coded frames, and their places beside the picture. No sockets or clocks."""
