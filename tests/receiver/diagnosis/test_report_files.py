"""The report as the command writes it, the page, a live stream's end, and the advice on FEC."""

import base64
import json
import os
import random
import re
import signal
from html.parser import HTMLParser

import av
import pytest

from receiver.daemon.totals import Totals
from receiver.diagnosis import page as diagnosis_page
from receiver.pipeline.intake import Intake
from receiver.pipeline.offline import Pipeline, work_down_to
from receiver.settings import PipelineSettings
from sender.protect.offline import protect
from sender.protect.protector import Protector
from tests.support import captures, rtp
from tests.support.processes import rtpmend
from tests.support.receiving import Receiver, send
from tests.support.reporting import SETUP, live_diagnosis, sent, written
from tests.support.waiting import wait_for
from wire import rtcp
from wire.datagram import Datagram

START = 1_700_000_000
MARKUP = '<script>alert(1)</script>"><img src=x>'


def bad_call():
    """Ten seconds, with a loss at 2 s and a stall of 1.5 s at 5 s."""
    packets = [each for each in sent(count=300, keyint=90) if each.picture != 60]
    held = [each.but(picture=195) if 150 <= each.picture < 195 else each for each in packets]
    return [each._replace(arrival=START + each.arrival) for each in rtp.datagrams(held)]


def test_a_loss_at_2_s_and_a_stall_at_5_s_are_listed_at_those_times(tmp_path):
    capture = captures.write(tmp_path / "call.pcap", [(each, captures.TARGET) for each in bad_call()])
    arguments = "-o", tmp_path / "call-%S.mkv", "--segment", "3s", "--report", tmp_path / "call.json"
    with rtpmend("receive", "-i", capture, *arguments) as receiver:
        summary = receiver.finish()
    assert re.search(r"damage in 30 frames \(mean 0\.\d\d, worst 0\.\d\d\); 2 incidents \(1 loss, 1 stall\)", summary)
    report = json.loads((tmp_path / "call.json").read_text())
    loss, stall = report["incidents"]
    assert (loss["kind"], stall["kind"]) == ("loss", "stall")
    assert (loss["time"], stall["time"], stall["duration"]) == pytest.approx((2, 5, 1.5), abs=0.05)
    assert (loss["time_of_day"], stall["time_of_day"]) == pytest.approx((START + 2, START + 5), abs=0.05)
    first, second, *_ = sorted(map(str, tmp_path.glob("*.mkv")))
    assert loss["recording"] == {"file": first, "offset": pytest.approx(2, abs=0.01)}
    assert stall["recording"] == {"file": second, "offset": pytest.approx(2, abs=0.01)}
    assert report["advice"][0]["finding"] == "Keyframes are 3 s apart, and damage stayed for up to 967 ms."


class Page(HTMLParser):
    def __init__(self, html):
        super().__init__()
        self.tags, self.text = [], ""
        self.feed(html)

    def handle_starttag(self, tag, attributes):
        self.tags.append((tag, dict(attributes)))

    def handle_data(self, data):
        self.text += data

    def values(self, name):
        return [attributes[name] for _, attributes in self.tags if name in attributes]


def test_the_page_loads_nothing_and_keeps_text_as_text():
    said = rtcp.build(rtcp.SourceDescription(rtp.SSRC, MARKUP), rtcp.Goodbye((rtp.SSRC,), MARKUP))
    html = written([*bad_call(), Datagram(said, START + 10)], "report.html", name_of_input=f"{MARKUP}.pcap")
    page = Page(html)
    assert page.text.count(MARKUP) == 4  # the title, the heading, the CNAME and the reason
    assert not {tag for tag, _ in page.tags} & {"script", "link", "iframe"} and "url(" not in html
    assert [f"#{each}" for each in page.values("id")] == page.values("href") == ["#incident-1", "#incident-2"]
    assert "Packets were held up for 1.5 s" in page.text and "Keyframes are 3 s apart" in page.text
    assert len(page.values("src")) == 2
    for source in page.values("src"):
        data = base64.b64decode(source.removeprefix("data:image/jpeg;base64,"), validate=True)
        (still,) = av.CodecContext.create("mjpeg", "r").decode(av.Packet(data))
        assert (still.width, still.height) == (64, 48)


def test_a_live_page_has_stills_beside_a_copy_and_replaces_the_last(tmp_path):
    path = tmp_path / "live.html"
    path.write_text(written(rtp.datagrams(sent()), "report.html"))
    flow = captures.flow(captures.clip()[0])
    arguments = "-o", tmp_path / "live.mkv", "--report", path, "--http", "127.0.0.1:0"
    with Receiver("-i", "udp://127.0.0.1:0", *arguments) as receiver:
        send(flow[:20] + flow[21:], receiver.port())
        wait_for(lambda: receiver.metric("frames_total") == 30)
        assert receiver.metric("frame_damage_total") > receiver.metric("frame_damage") > 0
        wait_for(lambda: receiver.metric("output_frames_total", state="written") >= 15)
        receiver.finish(signal.SIGTERM)
    page = Page(path.read_text())
    assert "1 packet went missing" in page.text and "Sequence number 1020" in page.text
    assert "into " + str(tmp_path / "live.mkv") in page.text and page.values("src")


@pytest.mark.parametrize("silence, has_left, count", [(60, False, 1), (3, False, 0), (60, True, 0)])
def test_a_sender_that_never_comes_back_is_an_outage(silence, has_left, count):
    stats, diagnosis = live_diagnosis()
    intake = Intake(PipelineSettings(), stats, live=True)
    for datagram in rtp.datagrams(sent()):
        intake.push(datagram)
    if has_left:
        diagnosis.note_rtcp(Datagram(rtcp.build(rtcp.Goodbye((rtp.SSRC,))), 3))
    incidents = diagnosis.finish(SETUP, now=3 + silence).fields["incidents"]
    assert [(each["kind"], each["healed"], round(each["duration"])) for each in incidents] == [
        ("outage", False, 60)
    ] * count


def test_a_stream_that_got_nothing_has_a_page():
    stats, diagnosis = live_diagnosis()
    head = {"stream": "default", "input": "udp://", "warnings": [], "totals": Totals(stats).as_json()}
    settings = {"conceal": "auto", "repair": "crc", "latency": 0.1, "learns_latency": True, "heal": 1}
    html = diagnosis_page.page(head | {"settings": settings} | diagnosis.finish(SETUP, now=60).fields, {})
    assert "No video came." in Page(html.decode()).text


def test_a_decoder_that_is_replaced_is_a_restart():
    stats, diagnosis = live_diagnosis()
    packets = sent()
    with Pipeline(PipelineSettings(), diagnosis.note_frame, stats) as pipeline:
        for packet, datagram in zip(packets, rtp.datagrams(packets), strict=True):
            pipeline.push(datagram)
            if packet.picture == 45 and packet.marker:
                work_down_to(pipeline._supervisor, 0)
                os.kill(pipeline._supervisor.connection.pid, signal.SIGKILL)
        pipeline.finish()
    (restart,) = diagnosis.finish(SETUP).fields["incidents"]
    assert (restart["kind"], restart["cause"], restart["healed_by"]) == ("restart", "decoder", "keyframe")
    assert restart["frames"]["last"] == 59


def lossy(datagrams, seed):
    """3%, in runs of two. The first and last half second are spared."""
    chance, is_bad = random.Random(seed), False
    for datagram in datagrams:
        is_bad = chance.random() < (0.5 if is_bad else 0.015)
        if not is_bad or not 0.5 < datagram.arrival < 4.5:
            yield datagram


def test_the_share_of_fec_that_is_advised_does_cover_the_loss():
    datagrams = rtp.datagrams(sent(count=150))
    report = json.loads(written(lossy(datagrams, seed=1)))
    (remedy,) = [each["remedy"] for each in report["advice"] if each["topic"] == "fec"]
    share = int(re.search(r"--fec (\d+)%", remedy)[1]) / 100

    def unhealed(share):
        flows = {(captures.SENDER, captures.TARGET): Protector(share)}
        protected = [each for each, _ in protect([(each, captures.TARGET) for each in datagrams], flows)]
        return json.loads(written(lossy(protected, seed=1)))["totals"]["packets"]["lost"]

    assert report["totals"]["packets"]["lost"] > 10
    assert unhealed(share) == 0 < unhealed(share / 5)
