import socket
from types import SimpleNamespace

import pytest

from receiver.sandbox.messages import REPLY_BYTES, Job, Reply, Status, encode
from receiver.worker import serve


@pytest.mark.parametrize("seconds, answered", [(0.01, [0, 0, 0, 0, 0]), (0.6, [0, 0, 2, 2, 4]), (9, [0, 1, 2, 3, 4])])
def test_a_slow_batch_is_answered_in_parts_so_as_not_to_look_hung(monkeypatch, seconds, answered):
    ours, theirs = socket.socketpair()
    seen = []

    def replies():
        return len(ours.recv(1 << 16, socket.MSG_PEEK)) // REPLY_BYTES - 1  # the first says that it is ready

    def run(decoder, job):
        seen.append(replies())
        return Reply(job.number, Status.DECODED)

    monkeypatch.setattr(serve.lockdown, "lock_down", lambda frame_bytes: set())
    monkeypatch.setattr(serve.Rewinder, "run", run)
    monkeypatch.setattr(serve, "time", SimpleNamespace(perf_counter=lambda: seconds * len(seen)))
    with ours, theirs:
        ours.sendall(encode([Job(number, None, "h264", 0, (), None, None) for number in range(1, 6)]))
        ours.shutdown(socket.SHUT_WR)
        serve.serve(theirs.fileno(), SimpleNamespace(slot_bytes=4096), has_plugin=False)
        assert seen == answered and replies() == 5
