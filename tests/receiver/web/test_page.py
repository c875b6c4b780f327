import re
import time
from urllib.parse import urlsplit

import numpy as np
import pytest
from playwright.sync_api import expect

from receiver.frame import MacroblockSource
from receiver.outputs.group import Outputs
from receiver.outputs.queued import OutputCounts
from receiver.stats import InputStatus
from receiver.web import overlay
from tests.support.frames import make_frame, playing
from tests.support.ports import free_port
from tests.support.waiting import PATIENCE, wait_for
from tests.support.web import canvas_pixel, chromium, serving


@pytest.fixture(autouse=True)
def patient_server(monkeypatch):
    monkeypatch.setattr("receiver.web.webrtc.CONNECT_SECONDS", PATIENCE)


@pytest.fixture(scope="module")
def browser():
    with chromium() as browser:
        yield browser


@pytest.fixture
def page(browser):
    """No test's page may raise, break its content policy or ask another host for anything."""
    page, problems = browser.new_page(), []
    page.on("pageerror", problems.append)
    page.on("console", lambda message: "Content Security" in message.text and problems.append(message.text))
    page.on(
        "request", lambda request: urlsplit(request.url).hostname in ("127.0.0.1", None) or problems.append(request)
    )
    yield page
    page.close()
    assert not problems


def grey(index, level=126):
    """Flat, with one damaged macroblock."""
    frame = make_frame(index, planes=(np.full((144, 176), level, np.uint8), *np.full((2, 72, 88), 128, np.uint8)))
    frame.macroblocks[2, 2] = MacroblockSource.DAMAGED
    return frame


def tile(page, name):
    return page.locator(".tile", has=page.get_by_role("heading", name=name))


def shows(page, value, x=100, y=100, within=None):
    """`within` a tile, or else in the viewer."""
    wait_for(lambda: np.allclose(canvas_pixel(within or page.locator("#panels"), x, y), [value] * 3 + [255], atol=6))


def shows_the_overlay(page):
    page.get_by_role("switch", name="macroblock").check()
    wait_for(lambda: (pixel := canvas_pixel(page.locator("#panels"), 40, 40))[0] > pixel[2] + 50)
    shows(page, 128)
    expect(page.get_by_text("Damaged, kept")).to_be_visible()


def tune(served, **constants):
    """Gives constants of the page's scripts other values."""
    assets = served.server._assets
    for name, value in constants.items():
        pattern = f"const {name} = \\d+".encode()
        (script,) = (script for script in assets if re.search(pattern, assets[script]))
        assets[script] = re.sub(pattern, f"const {name} = {value}".encode(), assets[script])


def insist_on_webrtc(served):
    """Or a stall of the machine would turn the page to Motion JPEG."""
    tune(served, CONNECT_MS=1000 * PATIENCE, FIRST_PICTURE_MS=1000 * PATIENCE)


def block_webrtc(served):
    """Its port then hears no viewer, as if it were not mapped."""
    served.server._whep._socket.connect(("127.0.0.1", served.port))


def test_it_plays_over_webrtc_with_overlay_and_counters(page):
    with serving() as served:
        insist_on_webrtc(served)
        stats, outputs = served.add()
        stats.packets["lost"] = 37
        page.goto(served.url)
        expect(page.get_by_role("status")).to_have_text("Waiting for video")
        stats.packets["intact"] = 10_000  # so that it is not degraded
        with playing(outputs.write, grey):
            shows(page, 128, 40, 40)
            expect(page.get_by_role("status")).to_have_text("Live over WebRTC")
            expect(page.locator("#packets").get_by_role("row", name="Lost").get_by_role("cell").last).to_have_text("37")
            shows_the_overlay(page)
            with page.expect_download() as download:
                page.get_by_role("button", name="snapshot").click()
            assert download.value.path().read_bytes().startswith(b"\xff\xd8")
        expect(page.get_by_role("status")).to_have_text("Stalled")
        page.reload()
        shows(page, 128)  # a new viewer gets the last picture of a stream that stands still
        page.goto("about:blank")
        wait_for(lambda: served.metric("rtpmend_viewers", transport="webrtc") == 0)


def test_it_falls_back_to_http_when_webrtc_cannot_connect(page):
    with serving() as served, playing(served.add()[1].write, grey):
        block_webrtc(served)
        page.goto(served.url)
        expect(page.get_by_role("status")).to_have_text("Live over Motion JPEG")
        shows(page, 128)
        port = served.server._whep._socket.getsockname()[1]
        expect(page.locator("#fallback")).to_contain_text(f"did not reach UDP port {port} at 127.0.0.1")
        shows_the_overlay(page)


def test_names_stay_text_and_the_token_is_asked_for(page):
    name = '<img src=x onerror="throw 1">/?#é'
    with serving(token="sésame") as served:
        served.add("first")[1].write(grey(0, 60))
        served.add(name)[1].write(grey(0, 200))
        page.goto(served.url)
        page.get_by_label("--http-token").fill("wrong")
        page.keyboard.press("Enter")
        expect(page.get_by_role("alert")).to_have_text("That token was refused.")
        page.keyboard.press("Enter")
        expect(page.get_by_role("alert")).to_have_text("That token was refused too (try 2).")
        page.keyboard.insert_text("sésame")  # in place of the refused one, which is selected
        page.keyboard.press("Enter")
        shows(page, 214, within=tile(page, "onerror"))
        tile(page, "first").click()
        shows(page, 51)
        page.get_by_role("combobox", name="Stream").select_option(label=name)
        shows(page, 214)
        assert page.title() == f"{name} · rtpmend" and page.locator("img").count() == 1


def test_a_token_leaves_the_address_and_the_page_outlives_a_restart(page):
    page.set_viewport_size({"width": 360, "height": 640})
    with serving(token="sesame", port=free_port()) as served:
        served.add()[1].write(grey(0, 60))
        page.goto(f"{served.url}?token=sesame")
        shows(page, 51)
        assert page.url == served.url
        assert page.evaluate("document.documentElement.scrollWidth") <= 360
    expect(page.get_by_role("status")).to_have_text("Disconnected")
    with serving(token="sesame", port=served.port) as served:
        served.add()[1].write(grey(0, 200))
        shows(page, 214)


def test_another_player_may_offer_audio_and_a_data_channel(page):
    script = """async () => {
        const connection = new RTCPeerConnection();
        connection.addTransceiver("audio", {direction: "recvonly"});
        const video = connection.addTransceiver("video");
        connection.createDataChannel("chat");
        await connection.setLocalDescription();
        const headers = {"Content-Type": "application/sdp"};
        const response = await fetch("whep", {method: "POST", headers, body: connection.localDescription.sdp});
        await connection.setRemoteDescription({type: "answer", sdp: await response.text()});
        window.decoded = async () => [...(await video.receiver.getStats()).values()].some((each) => each.framesDecoded);
    }"""
    with serving() as served, playing(served.add()[1].write):
        page.goto(f"{served.url}?transport=mjpeg")
        page.evaluate(script)
        wait_for(lambda: page.evaluate("decoded()"))


FOREVER = 600  # seconds
NO_FIGURE = "\N{EN DASH}"


@pytest.fixture
def served(monkeypatch):
    """One frame keeps a stream live, nothing leaves the last few seconds, and the page polls briskly."""
    monkeypatch.setattr("receiver.web.health.STALL_SECONDS", FOREVER)
    monkeypatch.setattr("receiver.recent.WINDOW_SECONDS", FOREVER)
    with serving() as served:
        tune(served, POLL_MS=100, PICTURE_MS=100, IDLE_MS=100, STUCK_SECONDS=FOREVER)
        yield served


def camera(served, name, level):
    stats, outputs = served.add(name, input_status=lambda: InputStatus(f"listening for {name}", ""))
    outputs.write(grey(0, level))
    return stats, outputs


def die(outputs):
    outputs.freeze_meter.picture(time.monotonic() - 2 * FOREVER)


def watch(page, served, query=""):
    page.goto(f"{served.url}?transport=mjpeg{query}")
    return page.get_by_role("status")


def test_several_streams_open_on_an_overview_where_a_dead_one_stands_out(page, served):
    _, gate = camera(served, "gate", 60)
    drone, _ = camera(served, "drone", 200)
    state = watch(page, served)
    expect(state).to_have_text("All live")
    shows(page, 51, within=tile(page, "gate"))
    shows(page, 214, within=tile(page, "drone"))
    gate.write(grey(1))
    shows(page, 128, within=tile(page, "gate"))
    assert served.metric("rtpmend_viewers", transport="mjpeg") == 0

    drone.packets.update(intact=60, lost=40)
    die(gate)
    expect(state).to_have_text("1 without video, 1 degraded")
    expect(tile(page, "drone")).to_contain_text(re.compile(r"Degraded.*Last \d+ s: 40%\sloss"))
    expect(tile(page, "gate")).to_contain_text(
        re.compile("No new picture for 2. min.*Stalled.*Listening for gate", re.S)
    )

    for key in ("Tab", "Tab", "Tab", "Enter"):  # past full screen and the first tile
        page.keyboard.press(key)
    shows(page, 214)
    assert "stream=drone" in page.url
    expect(page.get_by_role("link", name="All streams")).to_contain_text("1 without video")
    page.go_back()
    expect(tile(page, "drone")).to_be_focused()
    wait_for(lambda: served.metric("rtpmend_viewers", stream="drone", transport="mjpeg") == 0)


def test_full_screen_fills_the_screen_and_still_shows_a_fault(page, served):
    _, outputs = camera(served, "gate", 60)
    state = watch(page, served)
    shows(page, 51)
    canvas = page.locator("#panels canvas")

    def is_full():
        return page.evaluate("!!document.fullscreenElement"), canvas.bounding_box() == {
            "x": 0,
            "y": 0,
            **page.viewport_size,
        }

    page.keyboard.press("f")
    wait_for(lambda: is_full() == (True, True))
    expect(page.locator("header")).to_have_css("opacity", "0")
    die(outputs)
    expect(state).to_have_text("Stalled")
    expect(page.locator("header")).to_have_css("opacity", "1")
    expect(page.get_by_text("No new picture")).to_be_in_viewport()
    page.get_by_role("button", name="Leave full screen").click()
    wait_for(lambda: is_full() == (False, False))

    page.evaluate("delete Element.prototype.requestFullscreen")  # as on an iPhone
    page.locator("#panels").dblclick()
    wait_for(lambda: is_full() == (False, True))
    page.keyboard.press("Escape")
    wait_for(lambda: is_full() == (False, False))


def test_loss_shedding_and_a_failing_output_each_degrade_it_while_they_last(page, served, monkeypatch):
    output = OutputCounts(last_error="No space left on device")
    monkeypatch.setattr(Outputs, "counts", {"a.mp4": output})
    stats, _ = camera(served, "gate", 60)
    state, faults = watch(page, served), page.locator("#faults")

    def time_passes():
        with monkeypatch.context() as patch:
            patch.setattr("receiver.recent.WINDOW_SECONDS", 0)
            patch.setattr("receiver.recent.STEP_SECONDS", 0)
            expect(page.get_by_role("row", name="Intact").first.get_by_role("cell").first).to_have_text("0")
            expect(state).to_have_text("Live over Motion JPEG")

    stats.packets["intact"] = 1_000_000
    expect(page.get_by_role("cell", name="1,000,000").last).to_be_visible()
    time_passes()
    stats.packets.update(intact=1_000_060, lost=40)
    expect(faults).to_have_text("40% of packets are lost or late.")
    expect(state).to_have_text("Degraded · Motion JPEG")
    expect(page.locator("#packets").get_by_role("columnheader")).to_have_text([re.compile("Last .* s"), "Since start"])
    expect(page.get_by_role("row", name="Intact").first.get_by_role("cell")).to_have_text(["60", "60%", "1,000,060"])
    time_passes()
    stats.shed["frames"] = 1
    expect(faults).to_have_text("The receiver is overloaded, and sheds frames.")
    time_passes()
    output.up = False
    expect(faults).to_have_text("Output a.mp4 is failing: No space left on device.")
    expect(state).to_contain_text("Degraded")


def test_when_disconnected_nothing_looks_current(page, served):
    camera(served, "gate", 60)[0].packets["intact"] = 77
    camera(served, "drone", 200)
    state = watch(page, served, "&stream=gate")
    cells = page.get_by_role("row", name="Intact").first.get_by_role("cell")
    expect(cells).to_have_text(["77", "100%", "77"])
    page.route("**/status", lambda route: route.abort())
    expect(state).to_have_text("Disconnected")
    expect(page.get_by_role("alert")).to_contain_text("What is left on this page is from")
    expect(cells).to_have_text([NO_FIGURE, NO_FIGURE, "77"])
    assert set(page.locator("#facts dd").all_inner_texts()) == {NO_FIGURE}
    expect(page.locator("#panels canvas")).to_have_css("filter", re.compile("grayscale"))

    page.unroute("**/status")
    expect(state).to_contain_text("Live")
    page.get_by_role("link", name="All streams").click()
    expect(page.locator(".tile .state")).to_have_text(["Live", "Live"])
    page.route("**/status", lambda route: route.abort())
    expect(page.locator(".tile .state")).to_have_text(["Unknown", "Unknown"])


def test_without_a_picture_it_says_why_and_a_snapshot_does_not_fail_silently(page, served):
    _, outputs = served.add("gate", input_status=lambda: InputStatus("cannot play <b>: Connection refused", ""))
    expect(watch(page, served)).to_have_text("Waiting for video")
    expect(page.locator("#panels")).to_contain_text("Cannot play <b>: Connection refused.")
    page.get_by_role("button", name="snapshot").click()
    expect(page.get_by_text("No snapshot was saved: no picture yet")).to_be_visible()

    outputs.write(make_frame(time_of_day=86400))
    die(outputs)
    with page.expect_download() as download:
        page.get_by_role("button", name="snapshot").click()
    assert download.value.suggested_filename == "gate-19700102T000000Z.jpg"
    expect(page.get_by_text(re.compile("whose picture is 2. min old"))).to_be_visible()


def test_an_unknown_or_removed_stream_is_not_replaced_by_another(page, served):
    camera(served, "gate", 60)
    state = watch(page, served)
    shows(page, 51)
    camera(served, "drone", 200)
    served.run(served.server.remove_stream("gate"))
    expect(state).to_have_text("No such stream")

    watch(page, served, "&stream=roof")
    expect(page.get_by_role("alert")).to_contain_text("no stream named “roof”")
    expect(tile(page, "drone")).to_be_visible()
    expect(page.locator("#panels")).to_be_hidden()
    camera(served, "roof", 126)
    shows(page, 128)

    menu = page.get_by_role("combobox", name="Stream")
    menu.focus()
    camera(served, "yard", 60)
    expect(menu.locator("option")).to_have_count(3)
    assert menu.input_value() == "roof"


def test_the_legend_explains_its_words_and_damaged_has_one_colour(page, served):
    camera(served, "gate", 60)
    watch(page, served)
    page.get_by_role("switch", name="macroblock").check()
    for mark in overlay.LEGEND.values():
        expect(page.locator("#legend div", has_text=mark.label)).to_contain_text(mark.meaning)
    page.get_by_text("What these mean").first.click()
    expect(page.get_by_text("Came with flipped bits, which were not put right.")).to_be_visible()
    script = "words => words.map(word => getComputedStyle(word, '::before').backgroundColor)"
    colours = page.locator("dt, th").filter(has_text=re.compile("^Damaged")).evaluate_all(script)
    assert (
        colours == ["rgb({}, {}, {})".format(*bytes.fromhex(overlay.LEGEND[MacroblockSource.DAMAGED].colour[1:]))] * 3
    )


AS_FIREFOX = "Object.defineProperty(navigator, 'userAgent', {value: 'Mozilla/5.0 Gecko/20100101 Firefox/140.0'});"
WITHOUT_H264 = """
    const add = RTCPeerConnection.prototype.addTransceiver;
    RTCPeerConnection.prototype.addTransceiver = function (...given) {
        const made = add.apply(this, given);
        const { codecs } = RTCRtpReceiver.getCapabilities("video");
        made.setCodecPreferences(codecs.filter((codec) => codec.mimeType === "video/VP8"));
        return made;
    };
"""
NO_PICTURES = "HTMLVideoElement.prototype.requestVideoFrameCallback = () => {};"


@pytest.mark.parametrize(
    "browser_script, constants, reason",
    [
        (AS_FIREFOX + WITHOUT_H264, {}, "Firefox needs its OpenH264 plugin"),
        (AS_FIREFOX, {"CONNECT_MS": 0}, "Firefox cannot use WebRTC at a loopback address"),
        (NO_PICTURES, {"CONNECT_MS": 1000 * PATIENCE, "STUCK_SECONDS": 0, "FIRST_PICTURE_MS": 0}, "got no picture"),
    ],
    ids=["plugin", "loopback", "undecodable"],
)
def test_it_says_why_it_falls_back(page, served, browser_script, constants, reason):
    tune(served, **constants)
    if "loopback" in reason:
        block_webrtc(served)
    camera(served, "gate", 60)
    page.add_init_script(browser_script)
    page.goto(served.url)
    expect(page.locator("#fallback")).to_contain_text(reason)
    shows(page, 51)
