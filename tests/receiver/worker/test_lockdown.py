import json
import subprocess
import sys

import pytest

from receiver.sandbox.messages import PROTECTIONS
from tests.support import rtp
from tests.support.peers import ROOT
from tests.support.waiting import wait_for
from tools.soak import processes

# A real worker, forked and locked down as the fork server does it, whose decoder tries each thing at the first job.
SCRIPT = """
import ctypes, json, mmap, os, socket, sys
from receiver.worker import fork_server
from receiver.worker import lockdown
from receiver.worker import serve
from receiver.sandbox.memory import FrameMemory
from receiver.sandbox.messages import REPLY_BYTES, Job, Reply, encode

folder, protected = sys.argv[1], sys.argv[2] == "all"
ATTEMPTS = {
    "read a file": lambda: os.open(folder + "/secret", os.O_RDONLY),
    "create a file": lambda: os.open(folder + "/new", os.O_CREAT | os.O_WRONLY),
    "open a UDP socket": lambda: socket.socket(socket.AF_INET, socket.SOCK_DGRAM),
    "open a Unix socket": lambda: socket.socket(socket.AF_UNIX),
    "use standard error": lambda: os.write(2, b""),
    "take 2 GB": lambda: mmap.mmap(-1, 2 << 30, mmap.MAP_PRIVATE),
    "delete a file": lambda: os.unlink(folder + "/secret"),
    "make code": lambda: mmap.mmap(-1, 4096, prot=mmap.PROT_READ | mmap.PROT_EXEC),
    "signal its parent": lambda parent=os.getpid(): os.kill(parent, 0),
    "compute": lambda: bytearray(1 << 20),
}

def succeeds(attempt):
    try:
        attempt()
    except OSError:
        return False
    return True

def run(decoder, job):
    os.write(theirs.fileno(), json.dumps([name for name, each in ATTEMPTS.items() if succeeds(each)]).encode())
    os._exit(0)

serve.Rewinder.run = run
if not protected:
    lockdown._seccomp = None
(ours, theirs), memory = socket.socketpair(), FrameMemory.create(4096)
if not os.fork():
    fork_server._become_worker(serve.serve, theirs.fileno(), memory.descriptor, 4096)
theirs.close()
ready = Reply.decode(ours.recv(REPLY_BYTES))
ours.sendall(encode([Job(0, None, "h264", 0, (), None, None)]))
print(json.dumps([ready.protections, json.loads(ours.makefile().read())]))
"""


@pytest.mark.parametrize(
    "protections, on, possible",
    [
        ("all", PROTECTIONS, []),
        ("no seccomp", ("no_new_privs", "rlimits"), ["delete a file", "make code", "signal its parent"]),
    ],
)
def test_a_worker_can_open_neither_a_file_nor_a_socket(tmp_path, protections, on, possible):
    (tmp_path / "secret").write_text("x")
    command = [sys.executable, "-c", SCRIPT, tmp_path, protections]
    bits, succeeded = json.loads(subprocess.run(command, cwd=ROOT, stdout=subprocess.PIPE, timeout=600).stdout)
    assert succeeded == [*possible, "compute"]
    assert tuple(name for bit, name in enumerate(PROTECTIONS) if bits >> bit & 1) == on


def test_the_kernel_confirms_the_protections_that_are_reported():
    earlier, seen = processes.workers(), []

    def look(frame):
        (pid,) = wait_for(lambda: len(new := processes.workers() - earlier) == 1 and new)
        seen.append((processes.status(pid), processes.descriptors(pid)))

    with rtp.Pipeline(rtp.PipelineSettings(), look) as pipeline:
        for nal in rtp.clip().pictures[0]:
            pipeline.push_nal(nal)
        pipeline.finish()
    status, descriptors = seen[0]
    assert pipeline.stats.protections == PROTECTIONS
    assert (status["Seccomp"], status["NoNewPrivs"], int(status["CapPrm"], 16), descriptors) == ("2", "1", 0, 1)


def test_a_missing_protection_is_named(caplog):
    from receiver.sandbox.supervisor import _say_protections

    _say_protections.__wrapped__(("rlimits",))
    assert "lacks seccomp, no_new_privs here; on: rlimits" in caplog.text
