"""The daemon's side of the sandbox's wall: the supervisor, the messages and the shared memory."""
