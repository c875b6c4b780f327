"""The core, which has no process, socket or clock, and the two shells that give it those."""
