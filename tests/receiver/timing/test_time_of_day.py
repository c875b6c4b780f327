"""The time of day, and a sender's downtime, from captures through to the files."""

import itertools
import json
import math
import socket
import time
from datetime import datetime

import av
import pytest

from receiver.pipeline.intake import Intake
from receiver.settings import PipelineSettings
from receiver.stats import Stats
from tests.support import captures, copies, rtp
from tests.support.frames import read_video
from tests.support.ports import free_port, is_drained
from tests.support.receiving import Receiver, send
from tests.support.recording import DAY, receive, sender_report, video_flow
from tests.support.waiting import wait_for

RTCP_PORT = (captures.TARGET[0], captures.TARGET[1] + 1)


def in_order(*flows):
    return sorted(itertools.chain(*flows), key=lambda each: each[0].arrival)


def settled(*flows):
    intake, pictures = Intake(PipelineSettings(), Stats(), live=False), []
    for datagram, _ in [*in_order(*flows), (None, None)]:
        intake.push(datagram) if datagram else intake.advance(math.inf)
        pictures += intake.update.settled if intake.update else []
    return pictures


def offsets(*flows):
    """Of each picture's time of day from when it was sent."""
    return [round(each.timing.time_of_day - DAY - at / 30, 2) for at, each in enumerate(settled(*flows))]


def reports(errors, every=0.4):
    return [
        sender_report(rtp.SSRC, 900_000 + round(90_000 * every * at), DAY + every * at + error, DAY + every * at - 0.01)
        for at, error in enumerate(errors)
    ]


def test_without_reports_it_is_the_arrival_without_its_jitter():
    packets = rtp.send(copies.clip())
    late = [each.but(picture=each.picture + 0.9 * (each.picture % 2)) for each in packets]
    assert set(offsets(video_flow(late))) == {0}


@pytest.mark.parametrize(
    "error, expected", [(-42.5, -42.5), (300, 300), (3600, 0), (-DAY, 0), (-DAY - 2_208_988_000, 0), (4e8, 0)]
)
def test_the_senders_clock_is_taken_only_if_it_is_near_ours(error, expected):
    assert set(offsets(video_flow(rtp.send(copies.clip())), reports([error] * 3))) == {expected}


def test_a_jumping_clock_is_not_believed_until_it_is_steady():
    found = offsets(video_flow(rtp.send(copies.clip())), reports([5, 9, 2, 7, 7, 7], every=0.2))
    assert [offset for offset, _ in itertools.groupby(found)] == [5, 0, 7]


def test_reports_of_another_source_or_clock_and_damaged_ones_are_ignored():
    damaged, target = sender_report(rtp.SSRC, 900_000, DAY + 9, DAY + 0.2)
    others = [
        sender_report(1, 900_000, DAY + 9, DAY),
        sender_report(rtp.SSRC, 90_000_000, DAY + 9, DAY + 0.1),
        (damaged._replace(sent_sum=1), target),
    ]
    assert set(offsets(video_flow(rtp.send(copies.clip())), others)) == {0}


def test_a_capture_with_no_date_has_only_the_senders():
    flow = video_flow(rtp.send(copies.clip()), start=0)
    assert {each.timing.time_of_day for each in settled(flow)} == {None}
    assert set(offsets(flow, [sender_report(rtp.SSRC, 900_000, DAY, 0)])) == {0}


def test_json_lines_the_report_and_recordings_carry_it(tmp_path):
    on_rtcp_port = [(datagram, RTCP_PORT) for datagram, _ in reports([-20])]
    files = [tmp_path / name for name in ("a.jsonl", "a.mp4", "a.mkv")]
    receive(tmp_path, [video_flow(rtp.send(copies.clip("b"))), on_rtcp_port], files, report=str(tmp_path / "a.json"))
    lines = [json.loads(line) for line in files[0].read_text().splitlines()]
    for rows in (lines, json.loads((tmp_path / "a.json").read_text())["frames"]):
        assert [row["time_of_day"] - DAY for row in rows] == pytest.approx([n / 30 - 20 for n in range(48)], abs=1e-3)
    for path in files[1:]:
        with av.open(path) as container:
            assert datetime.fromisoformat(container.metadata["creation_time"]).timestamp() == DAY - 20


def test_live_reports_are_read_from_the_next_port(tmp_path):
    port, lines = free_port(), tmp_path / "a.jsonl"
    with Receiver("-i", f"udp://127.0.0.1:{port}", "-o", lines, "--http", "off", "--frames", "25") as receiver:
        senders_time = round(time.time()) - 300
        report = sender_report(0x1234ABCD, 0, senders_time, 0)[0].payload
        flow = captures.flow(captures.clip()[0])
        with socket.socket(type=socket.SOCK_DGRAM) as udp:
            udp.sendto(report, ("127.0.0.1", port + 1))
            wait_for(lambda: is_drained(port + 1))
            send(flow[:1], port)
            udp.sendto(report, ("127.0.0.1", port + 1))  # one of the two is near the first packet, whatever stalls
            wait_for(lambda: is_drained(port + 1))
        send(flow[1:], port)
        receiver.finish()
    rows = [json.loads(line) for line in lines.read_text().splitlines()]
    assert any(row["time_of_day"] == pytest.approx(senders_time + row["index"] / 30, abs=1e-3) for row in rows)


def away(how, kind="one slice", seconds=20):
    """Two groups of pictures, a silence, and two more."""
    first = rtp.send(copies.clip(kind, 24))
    changes = {
        "new source": lambda each: {"ssrc": 9, "seq": each.seq + 30_000, "timestamp": each.timestamp + 10**9},
        "new clock": lambda each: {"seq": each.seq + len(first), "timestamp": each.timestamp - 500_000},
        "new sequence": lambda each: {"seq": each.seq + 40_000, "timestamp": each.timestamp + 24 * rtp.STEP},
        "stopped clock": lambda each: {"seq": each.seq + len(first), "timestamp": each.timestamp + 24 * rtp.STEP},
    }[how]
    return first + [each.but(picture=each.picture + 24 + 30 * seconds, **changes(each)) for each in first]


def times(path):
    return [frame.time for frame in read_video(path)]


@pytest.mark.parametrize("kind", ["one slice", "b"])
@pytest.mark.parametrize("how", ["new source", "new clock", "new sequence", "stopped clock"])
def test_a_copy_keeps_the_downtime(tmp_path, caplog, how, kind):
    files = [tmp_path / "a.mp4", tmp_path / "a.mkv"]
    receive(tmp_path, [video_flow(away(how, kind))], files)
    for path in files:
        assert times(path) == pytest.approx([n / 30 + 20 * (n >= 24) for n in range(48)], abs=0.11)
    assert caplog.text.count("the sender was away for 20.") == 1


@pytest.mark.parametrize("how, place", [("new source", 24), ("stopped clock", 39)])
def test_an_encoded_recording_keeps_it_too(tmp_path, how, place):
    receive(tmp_path, [video_flow(away(how))], [tmp_path / "a.mp4"], **{"output-bitrate": "200k"})
    found = times(tmp_path / "a.mp4")
    assert found[-1] == pytest.approx(20 + 47 / 30, abs=0.05)
    assert sum(each < 10 for each in found) == pytest.approx(place, abs=1)


def test_a_link_that_stalls_and_catches_up_leaves_no_gap(tmp_path):
    packets = rtp.send(copies.clip(count=156))
    stalled = [each.but(picture=max(each.picture, 120)) if each.picture > 20 else each for each in packets]
    receive(tmp_path, [video_flow(stalled)], [tmp_path / "a.mkv"])
    assert times(tmp_path / "a.mkv") == pytest.approx([n / 30 for n in range(156)], abs=0.002)


def test_after_a_day_away_the_recording_goes_on_in_another_file(tmp_path):
    receive(tmp_path, [video_flow(away("new source", seconds=86_400))], [tmp_path / "a.mp4"])
    for name in ("a.mp4", "a-00001.mp4"):
        assert times(tmp_path / name) == pytest.approx([n / 30 for n in range(24)], abs=0.002)


def test_a_days_gap_before_a_picture_that_is_no_keyframe_is_cut_to_an_hour(tmp_path, caplog):
    later = [each.but(picture=each.picture + 30 * 86_400 * (each.picture > 3)) for each in rtp.send(copies.clip())]
    receive(tmp_path, [video_flow(later)], [tmp_path / "a.mp4"])
    assert times(tmp_path / "a.mp4")[4] == pytest.approx(3600, abs=2)
    assert "a gap of 24.0 hours" in caplog.text


def test_a_clock_in_the_wrong_unit_gives_no_date():
    pictures = settled(video_flow(rtp.send(rtp.clip()), start=1000 * DAY))
    assert {each.timing.time_of_day for each in pictures} == {None}
