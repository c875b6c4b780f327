import contextlib
import json
import re
import signal
import subprocess
import time
from fractions import Fraction

import numpy as np
import pytest
from playwright.sync_api import expect

from receiver.frame import MacroblockSource
from receiver.outputs.group import Outputs
from rtpmend.demo import comparison
from rtpmend.demo.comparison import PATIENCE_SECONDS, PLAYOUT_SECONDS, Comparison
from tests.support import video
from tests.support.frames import ENCODED, make_frame
from tests.support.patient import PATIENT_RTPMEND
from tests.support.peers import RTPMEND
from tests.support.waiting import PATIENCE, wait_for
from tests.support.web import Client, canvas_pixel, chromium

JSON = {"Content-Type": "application/json"}
FIRST_TIMESTAMP = (1 << 32) - 4000  # it wraps after two frames


def numbered(index, off_by=0):
    return make_frame(index, rtp_timestamp=(FIRST_TIMESTAMP + 3000 * index + off_by) % (1 << 32))


def two_receivers(frames):
    joined = Comparison(2, 176, 144, Fraction(30))
    for frame in map(numbered, range(frames)):
        joined.sent(frame.rtp_timestamp, frame.planes[0], 0.0)
    return joined


def panels(joined, now):
    """For each joined picture that is due, which of the clip's frames each half shows."""
    lumas = [make_frame(index).planes[0] for index in range(6)]
    halves = ((np.hsplit(frame.planes[0], 2)) for frame in joined.due(now))
    return [
        tuple(next(i for i, luma in enumerate(lumas) if np.array_equal(luma, half)) for half in pair) for pair in halves
    ]


def test_psnr_agrees_with_the_plain_formula():
    first, second = make_frame(0).planes[0], make_frame(9).planes[0]
    black = np.zeros((360, 640), np.uint8)
    for pair in ((first, second), (first, first), (black, black + 255)):
        assert comparison.psnr(*pair) == pytest.approx(video.psnr(*pair))


def test_pictures_wait_for_the_slower_receiver_and_join_by_timestamp():
    joined = two_receivers(3)
    for index in range(3):
        joined.received(0, numbered(index))
    joined.received(1, numbered(0))
    assert panels(joined, 0.0) == []
    assert panels(joined, PLAYOUT_SECONDS) == [(0, 0)]
    joined.received(1, numbered(1, off_by=-7))  # a lost picture's timestamp is an estimate
    marked = numbered(2)
    marked.macroblocks[3, 4] = MacroblockSource.SPATIAL
    joined.received(1, marked)
    first, last = (np.argwhere(frame.macroblocks).tolist() for frame in joined.due(PLAYOUT_SECONDS))
    assert (first, last) == ([], [[3, 11 + 4]])
    assert [score.lowest for score in joined.scores] == [comparison.MAX_PSNR] * 2


def test_a_missing_frame_leaves_the_last_one_up_and_is_scored_so():
    joined = two_receivers(5)
    for index in range(5):
        joined.received(0, numbered(index))
    for frame in (numbered(0), numbered(1, off_by=1 << 28), numbered(3)):
        joined.received(1, frame)
    assert panels(joined, PLAYOUT_SECONDS) == [(0, 0), (1, 0), (2, 0), (3, 3)]
    assert panels(joined, PATIENCE_SECONDS) == [(4, 3)]
    assert joined.scores[0].lowest == comparison.MAX_PSNR and joined.scores[1].lowest < 40


@contextlib.contextmanager
def demo(*arguments):
    with subprocess.Popen(
        [*PATIENT_RTPMEND, "demo", "--http", "0", *arguments], stdout=subprocess.PIPE, text=True
    ) as process:
        try:
            yield process, Client(int(re.search(r"127.0.0.1:(\d+)", process.stdout.readline())[1]))
        finally:
            process.kill()


def status(client):
    return json.loads(client.get("/status").body)["demo"]


def mean_psnrs(summary):
    return [float(value) for value in re.findall(r"(\d+\.\d) dB +\d+\.\d dB", summary)]


def test_the_default_link_shows_a_clear_difference_and_it_ends_with_a_summary():
    with demo() as (process, client):
        wait_for(
            lambda: (
                len(status(client)["panels"][0]["history"]) >= 3 / comparison.HISTORY_STEP_SECONDS or time.sleep(0.1)
            )
        )
        process.send_signal(signal.SIGINT)
        summary = process.communicate(timeout=PATIENCE)[0]
    drop, keep, ours = mean_psnrs(summary)
    assert process.returncode == 0 and "repaired" in summary
    assert ours > max(drop, keep) + 6


def test_it_ends_by_itself_after_the_seconds_asked_for():
    done = subprocess.run([*RTPMEND, "demo", "--http", "0", "--seconds", "0.5"], capture_output=True, timeout=PATIENCE)
    assert done.returncode == 0 and re.search(rb"Packets on the link: .*[1-9]", done.stdout)


@pytest.mark.parametrize("name", ["missing.mp4", "notes.txt"])
def test_a_bad_file_gets_one_line(tmp_path, name):
    (tmp_path / "notes.txt").write_text("not video\n")
    done = subprocess.run([*RTPMEND, "demo", tmp_path / name], capture_output=True, text=True, timeout=60)
    assert done.returncode == 1 and len(done.stderr.splitlines()) == 1 and name in done.stderr


def test_the_page_shows_three_pictures_in_step_and_drives_the_link(tmp_path):
    with Outputs("clip", [str(tmp_path / "<b>.mkv")], ENCODED, live=False) as outputs:
        for index in range(30):
            outputs.write(make_frame(index, 180, 136))  # not whole macroblocks

    with demo(tmp_path / "<b>.mkv", "--profile", "clean") as (process, client), chromium() as browser:
        page = browser.new_page()
        page.goto(f"http://127.0.0.1:{client.port}/")
        expect(page.locator("#state")).to_contain_text("Live")
        expect(page.locator("#subject")).to_contain_text("<b>.mkv")
        expect(page.locator(".score")).to_have_text([re.compile(r"[34]\d\.\d dB")] * 3)
        wait_for(lambda: all(canvas_pixel(page, 20, 20, panel)[3] for panel in range(3)))
        wait_for(lambda: len({panel["psnr"] for panel in status(client)["panels"]}) == 1)

        page.get_by_label("Bit errors").fill("7")
        wait_for(lambda: status(client)["link"]["ber"] == 1e-4)
        wait_for(lambda: client.metric("rtpmend_packets_total", stream="mended", state="repaired"))
        assert client.metric("rtpmend_packets_total", stream="keep", state="repaired") == 0

        # The answer comes once the receiver that repaired has closed.
        with page.expect_response(lambda response: "repair" in (response.request.post_data or "")):
            page.get_by_role("switch", name="Repair").click()
        assert not status(client)["link"]["repair"]
        repaired = client.metric("rtpmend_packets_total", stream="mended", state="repaired")
        concealed = client.metric("rtpmend_frames_total", stream="mended", state="concealed")
        wait_for(lambda: client.metric("rtpmend_frames_total", stream="mended", state="concealed") > concealed + 10)
        assert client.metric("rtpmend_packets_total", stream="mended", state="repaired") == repaired

        page.get_by_label("Round trip").fill("5")
        wait_for(lambda: status(client)["link"]["round_trip"] == 0.15)
        page.get_by_role("switch", name="Resend").click()
        page.get_by_role("switch", name="FEC").click()
        wait_for(lambda: status(client)["link"]["resend"] and status(client)["link"]["fec"])

        page.get_by_label("Preset").select_option("lossy")
        expect(page.locator("output[for=loss]")).to_have_text("3%")
        expect(page.locator("#state")).to_contain_text("Degraded")

        page.get_by_label("Preset").focus()
        for profile in ("clean", "lossy"):  # as another viewer would
            client.request("POST", "/demo/link", json.dumps({"profile": profile}), JSON)
            expect(page.get_by_label("Preset")).to_have_value(profile)

        for width, height in ((360, 640), (640, 360)):
            page.set_viewport_size({"width": width, "height": height})
            for slider in page.get_by_role("slider").all():
                slider.evaluate("slider => slider.scrollIntoView()")
                for part in (slider, *page.locator("canvas").all()):
                    expect(part).to_be_in_viewport(ratio=0.99)
                pictures = page.locator("#panels").bounding_box()
                assert slider.bounding_box()["y"] >= pictures["y"] + pictures["height"]

        for body in ('{"ber": 2}', '{"ber": NaN}', '{"ber": "1"}', '{"bre": 0}', '{"profile": "x"}', "[]", "{"):
            assert client.request("POST", "/demo/link", body, JSON).status == 400, body
        for body in ('{"round_trip": 2}', '{"round_trip": NaN}', '{"fec": 1}'):
            assert client.request("POST", "/demo/link", body, JSON).status == 400, body
        assert client.request("POST", "/demo/link", '{"loss": 1}', {"Content-Type": "text/plain"}).status == 415
        foreign = {**JSON, "Origin": "https://other.example"}
        assert client.request("POST", "/demo/link", '{"loss": 1}', foreign).status == 403
        assert status(client)["link"]["loss"] == 0.03

        process.send_signal(signal.SIGINT)
        assert len(mean_psnrs(process.communicate(timeout=60)[0])) == 3 and process.returncode == 0
