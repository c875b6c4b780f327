"""Frames go to files, players and viewers.

Start at `group.py`, which holds a stream's outputs. `specs.py` and `stream_files.py` open each one as a sink
(`sink.py`), and `queued.py` gives a live one its thread. Each kind of output has a folder.
"""
