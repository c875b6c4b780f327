"""A report or a log that nobody reads."""

import contextlib
import fcntl
import json
import logging
import os
import signal
import subprocess
import threading
from dataclasses import replace

import pytest

from receiver.daemon import config, logs, report
from receiver.daemon.report import LiveReport
from receiver.diagnosis.diagnosis import Surroundings
from receiver.stats import Stats
from tests.support.captures import clip, flow
from tests.support.frames import make_frame
from tests.support.patient import PATIENT_RTPMEND
from tests.support.ports import free_port
from tests.support.receiving import send
from tests.support.waiting import PATIENCE, wait_for
from tests.support.web import Client
from wire.errors import InputError

ROWS = 6000  # twice what the queue and a pipe hold together


def filled_report(path):
    stream = config.load({"input": "udp://127.0.0.1:0"}, {}).streams["default"]
    live = LiveReport(str(path), stream, Surroundings(stats=Stats(), locate=lambda seconds: None))
    frame = make_frame(width=64, height=48)
    for index in range(ROWS):
        live.write(replace(frame, index=index))
    return live


def assert_whole_and_honest(text):
    written = json.loads(text)
    indexes = [row["index"] for row in written["frames"]]
    assert indexes == sorted(set(indexes)) and indexes[0] == 0 and indexes[-1] == ROWS - 1
    assert 0 < written["rows_left_out"] == ROWS - len(indexes)
    assert written["warnings"][0].startswith(f"{written['rows_left_out']} of the {ROWS} rows were left out")


@pytest.fixture
def fifo(tmp_path):
    os.mkfifo(tmp_path / "report")
    return tmp_path / "report"


def test_a_pipe_that_is_read_only_afterwards_holds_a_valid_report(fifo, monkeypatch):
    monkeypatch.setattr(report, "DRAIN_SECONDS", PATIENCE)
    with os.fdopen(os.open(fifo, os.O_RDONLY | os.O_NONBLOCK), "rb") as reader:
        filled_report(fifo).finish({}, [])
        text = reader.read()
    assert_whole_and_honest(text)


def test_a_reader_that_never_comes_is_given_up_and_a_late_one_gets_valid_json(fifo, monkeypatch):
    monkeypatch.setattr(report, "DRAIN_SECONDS", 0.05)
    with pytest.raises(InputError, match="left incomplete"):
        filled_report(fifo).finish({}, [])
    assert_whole_and_honest(fifo.read_bytes())


def test_a_full_disk_is_told():
    with pytest.raises(InputError, match="cannot write /dev/full: No space"):
        filled_report("/dev/full").finish({}, [])


def test_the_log_says_how_many_lines_it_dropped(monkeypatch):
    is_read, written = threading.Event(), []
    monkeypatch.setattr(logs, "write_all", lambda _, parts: is_read.wait() and written.extend(parts))
    monkeypatch.setattr(logs, "MAX_QUEUED_BYTES", 1000)
    handler = logs._StandardError()
    with logs.never_blocking():
        for _ in range(100):
            handler.emit(logging.makeLogRecord({"msg": "x" * 99}))
        is_read.set()
        wait_for(lambda: not handler.queue.writer._queue)
        handler.emit(logging.makeLogRecord({"msg": "the last"}))
    *kept, notice, last = b"".join(written).decode().splitlines()
    assert len(kept) <= 11 and last == "the last"
    assert notice.startswith(f"{100 - len(kept)} lines of the log were dropped")


def full_pipe():
    reader, writer = os.pipe()
    os.write(writer, b" " * fcntl.fcntl(writer, fcntl.F_SETPIPE_SZ, 4096))
    return os.fdopen(reader, "rb"), os.fdopen(writer, "wb")


def test_the_daemon_runs_and_ends_while_neither_of_its_pipes_is_read():
    port, client = free_port(), Client(free_port())
    (report_out, stdout), (log_out, stderr) = full_pipe(), full_pipe()
    command = [*PATIENT_RTPMEND, "receive", "-i", f"udp://127.0.0.1:{port}", "--http", str(client.port)]

    def is_ready():
        with contextlib.suppress(ConnectionError):
            return client.get("/readyz").status == 200
        return False

    with report_out, log_out:
        with stdout, stderr:
            daemon = subprocess.Popen([*command, "--report", "-"], stdout=stdout, stderr=stderr)
        try:
            wait_for(is_ready)
            fast = [(each._replace(arrival=each.arrival / 5), to) for each, to in flow(clip()[0] * 4)]
            send(fast, port)
            wait_for(lambda: client.metric("rtpmend_frames_total", state="intact") == 120)
            assert client.get("/healthz").status == 200
            daemon.send_signal(signal.SIGTERM)
            assert daemon.wait(PATIENCE) == 0
        finally:
            daemon.kill()
            daemon.wait()
        assert len(json.loads(report_out.read())["frames"]) == 120
