"""Stored files keep opening, and the programs that read them find their fields.

The benchmarks' fields are checked where those are run, in tests/rtpmend/bench.
"""

import json
import shutil
from ipaddress import ip_network

import pytest

from receiver.daemon import config
from tests.support import captures, promises
from tests.support.processes import rtpmend


@pytest.fixture
def load(monkeypatch, tmp_path):
    for path in promises.STORED.glob("version-1.*"):
        shutil.copy(path, tmp_path)
    captures.write(tmp_path / "flight.pcap")
    monkeypatch.chdir(tmp_path)
    return lambda name: config.load({}, {}, "version-1.toml", name)


def test_version_1_means_the_same_for_the_daemon(load):
    loaded = load("drone")
    web = loaded.web
    assert (web.host, web.port, web.token, web.no_auth) == ("127.0.0.1", 9100, "a token", True)
    assert (web.origins, web.max_viewers) == (("https://video.example",), 5)
    assert (web.webrtc_address, web.webrtc_port) == ("192.0.2.10", 8189)
    assert (loaded.log_level, loaded.log_format) == ("warning", "json")


def test_version_1_means_the_same_for_udp(load):
    stream = load("drone").streams["drone"]
    given, pipeline = stream.input, stream.input.pipeline
    assert (str(given.source), given.interface) == ("udp://239.255.0.1:5006", "eth0")
    assert (pipeline.conceal, pipeline.repair, pipeline.latency) == ("sdmcb", "search", 0.25)
    assert set(given.description.payload_types) == {97}
    assert (given.feedback, given.feedback_to) == ({"reports", "nack", "pli"}, ("192.0.2.5", 5007))
    assert given.allow == (ip_network("192.0.2.0/24"), ip_network("2001:db8::1"))
    assert (stream.report, stream.frames, stream.outputs) == ("drone.json", 9000, ())


def test_version_1_means_the_same_for_rtsp_and_outputs(load):
    stream = load("door").streams["door"]
    given, pipeline, writing = stream.input, stream.input.pipeline, stream.output_settings
    assert (str(given.source), given.rtsp_transport) == ("rtsp://192.0.2.20/live", "tcp")
    assert (pipeline.conceal, pipeline.repair, pipeline.latency) == ("freeze", "crc", 0.5)
    assert stream.outputs == ("{stream}.mkv", "rtp://192.0.2.30:5004")
    assert (writing.overwrite, writing.segment, writing.bitrate) == (True, 600, 2_000_000)


def test_version_1_means_the_same_for_a_capture(load):
    given = load("flight").file_stream.input
    assert (str(given.source), given.stream_number) == ("flight.pcap", 2)


def test_reports_and_json_lines_keep_their_fields(tmp_path):
    flow = captures.flow(captures.clip()[0])
    capture = captures.write(tmp_path / "a.pcap", flow[:20] + flow[21:])
    with rtpmend("receive", "-i", capture, "-o", tmp_path / "a.jsonl", "--report", tmp_path / "a.json") as receiver:
        receiver.finish()
    report = json.loads((tmp_path / "a.json").read_text())
    lines = [json.loads(line) for line in (tmp_path / "a.jsonl").read_text().splitlines()]
    assert (report["format"], report["version"], lines[0]["version"]) == ("rtpmend report", 1, 1)
    promises.assert_kept("report", promises.fields(report))
    promises.assert_kept("json-lines", promises.fields(lines))
