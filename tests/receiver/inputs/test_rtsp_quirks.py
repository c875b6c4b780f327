"""What MediaMTX cannot be made to do, from a scripted camera on loopback."""

import asyncio
import itertools
import re

import pytest

from receiver.daemon.config import load
from receiver.inputs.rtsp import client, connection, patience, session, ssrc_filter, track
from tests.support.camera import SSRC, Camera, packet
from tests.support.patient import NEVER
from wire import rtcp
from wire.errors import InputError
from wire.rtsp.messages import interleave

UNSUPPORTED = "461 Unsupported Transport"


@pytest.fixture(autouse=True)
def limits(monkeypatch):
    """All are out of reach, until a test brings some near."""

    def shorten(**seconds):
        for name, value in seconds.items():
            monkeypatch.setattr(patience, f"{name.upper()}_SECONDS", value)

    shorten(dead=NEVER, alive=NEVER, udp=NEVER, ask=NEVER, max_trial=NEVER)
    monkeypatch.setattr(session, "_CHECK_SECONDS", 0.005)
    monkeypatch.setattr(client, "MIN_RETRY_SECONDS", 0.005)
    monkeypatch.setattr(client, "TCP_TRIAL_SECONDS", NEVER)
    monkeypatch.setattr(ssrc_filter, "HOLD_SECONDS", NEVER)
    monkeypatch.setattr(track, "REPORT_SECONDS", 0.02)
    return shorten


def doing(*actions):
    """As a step of `watch`."""
    return lambda: [action() for action in actions]


def test_the_session_is_kept_alive_and_torn_down():
    camera = Camera(lifetime=1)
    camera.watch(lambda: camera.asked("GET_PARAMETER"), then=lambda: camera.asked("TEARDOWN"))
    assert camera.packets == [packet(0)]
    assert camera.urls("SETUP") == ["/live/picture"]
    assert all("Session: 42\r\n" in request for request in camera.asked("GET_PARAMETER"))


def test_a_stale_nonce_is_renewed(limits):
    def quirk(request):
        nonce = "second" if camera.asked("GET_PARAMETER") else "first"
        return f'nonce="{nonce}"' not in request and f'401 No\r\nWWW-Authenticate: Digest realm="r", nonce="{nonce}"'

    camera = Camera(quirk, lifetime=1)
    camera.watch(lambda: any('nonce="second"' in request for request in camera.requests))
    assert (camera.plays, camera.refusals) == (1, [])


def test_a_refused_keep_alive_gives_way_to_options(limits):
    limits(ask=0.02)
    camera = Camera(lambda request: request.startswith("GET_PARAMETER") and "400 Bad Request")
    camera.watch(lambda: len(camera.asked("OPTIONS")) >= 3)
    assert camera.plays == 1


def test_a_quiet_camera_that_ignores_a_keep_alive_is_asked_with_options(limits):
    limits(ask=0.02)
    camera = Camera(rewrite=lambda request, reply: "" if request.startswith("GET_PARAMETER") else reply)
    camera.watch(lambda: len(camera.asked("OPTIONS")) >= 2)
    assert camera.plays == 1


def test_the_last_fault_can_be_read_until_a_session_plays():
    camera = Camera(lambda request: not camera.packets and not problems and "404 Gone")
    problems = []
    camera.watch(
        lambda: camera.problem,
        doing(lambda: problems.append(camera.problem)),
        lambda: camera.packets and not camera.problem,
    )
    assert "DESCRIBE was answered 404 Not Found" in problems[0]


# Receiver reports


@pytest.mark.parametrize(
    ("source", "chosen", "kinds"),
    [
        ("rtsp://cam/a", [], {"reports"}),
        ("rtsps://cam/a", ["nack"], {"nack"}),
        ("rtsp://cam/a", ["none"], set()),
        ("udp://:5004", [], set()),
    ],
)
def test_only_rtsp_gets_reports_by_default(source, chosen, kinds):
    assert load({"input": source, "feedback": chosen}, {}).streams["default"].input.feedback == kinds


@pytest.mark.parametrize(
    ("flags", "named"), [({"feedback": ["none", "pli"]}, "something else"), ({"rtsp-timeout": "5ms"}, "at least 1s")]
)
def test_settings_that_make_no_sense_are_refused(flags, named):
    with pytest.raises(InputError, match=named):
        load({"input": "rtsp://cam/a", **flags}, {})


@pytest.mark.parametrize("transport", ["udp", "tcp"])
def test_reports_go_on_while_there_is_no_video(transport):
    camera = Camera()
    camera.watch(lambda: len(camera.reports) >= 4, transport=transport)
    [(report, description)] = {tuple(each) for each in camera.reports}
    assert report == rtcp.ReceiverReport(description.ssrc) and description.cname


def test_without_reports_only_the_way_back_is_opened(limits):
    limits(ask=0.02)
    camera = Camera()
    camera.watch(lambda: camera.reports and len(camera.requests) >= 8, transport="udp", sends_reports=False)
    assert len(camera.reports) == 1


# Waiting


def ignoring_keep_alives(request, reply):
    return "" if request.startswith(("GET_PARAMETER", "OPTIONS")) and "Session" in request else reply


def test_a_still_screen_keeps_its_session_while_keep_alives_are_answered(limits):
    limits(dead=0.15, ask=0.02)
    camera = Camera()
    camera.watch(lambda: len(camera.requests) >= 24)
    assert camera.plays == 1


def test_a_still_screen_keeps_its_session_while_it_sends_reports(limits):
    limits(dead=0.15, ask=0.02)
    camera = Camera(rewrite=ignoring_keep_alives)
    report = rtcp.build(rtcp.SenderReport(SSRC, 0, 0, 0, 0))
    camera.watch(lambda: camera.packets, lambda: camera.send(report, is_rtcp=True) or len(camera.reports) >= 20)
    assert camera.plays == 1


@pytest.mark.parametrize("reason", ["no reply", "no video for 0.1 s", "has forgotten", "has ended"])
def test_a_session_that_is_over_is_opened_again(limits, caplog, reason):
    limits(ask=0.02, dead=0.1 if reason == "no reply" else NEVER)
    camera = Camera()
    if reason == "no reply":
        camera.rewrite = ignoring_keep_alives
    elif reason == "has forgotten":
        camera.quirk = lambda request: request.startswith("GET_PARAMETER") and "454 Session Not Found"
    elif reason == "has ended":
        camera.on_play = lambda: camera.send(rtcp.build(rtcp.ReceiverReport(SSRC), rtcp.Goodbye((SSRC,))), True)
    camera.watch(lambda: camera.plays >= 2 and reason in caplog.text, timeout=0.1 if "video" in reason else None)
    assert camera.asked("TEARDOWN")


def test_the_timeout_outranks_the_default_limits(limits):
    limits(dead=0.01, alive=0.01, udp=0.01, ask=0.02)
    camera = Camera(rewrite=ignoring_keep_alives, is_behind_firewall=True)
    camera.watch(lambda: len(camera.requests) >= 10, transport="auto", timeout=0)
    assert camera.set_up_over_tcp() == [False]


# Transports


@pytest.mark.parametrize("answer", [None, UNSUPPORTED, "500 Oops", "hang up"])
def test_tcp_is_tried_when_udp_fails_and_is_remembered(limits, answer):
    def quirk(request):
        if "client_port" in request and answer == "hang up":
            camera.connection.close()
        return "client_port" in request and answer

    limits(udp=0.05)
    camera = Camera(quirk, is_behind_firewall=True)
    camera.watch(
        lambda: camera.packets,
        doing(camera.requests.clear, lambda: camera.writer.close()),
        lambda: len(camera.packets) == 2,
        transport="auto",
    )
    assert camera.set_up_over_tcp() == [True]


def test_a_slow_camera_that_has_only_udp_keeps_its_session(limits):
    limits(udp=0.05)
    camera = Camera(lambda request: "interleaved" in request and UNSUPPORTED, on_play=lambda: None)
    camera.watch(
        lambda: camera.set_up_over_tcp() == [False, True],
        doing(camera.reports.clear),
        lambda: len(camera.reports) >= 3,
        doing(lambda: camera.send(packet(0))),
        lambda: camera.packets,
        transport="auto",
    )
    assert camera.plays == 1


def test_udp_is_tried_again_once_tcp_is_refused():
    camera = Camera(lambda request: ("interleaved" if camera.plays else "client_port") in request and UNSUPPORTED)
    camera.watch(
        lambda: camera.packets, doing(lambda: camera.writer.close()), lambda: len(camera.packets) == 2, transport="auto"
    )
    assert camera.set_up_over_tcp() == [False, True, True, False]


def test_a_flood_leaves_the_event_loop_its_turns():
    def count_turn():
        counts.append(len(camera.packets))
        asyncio.get_running_loop().call_soon(count_turn)

    frame, counts = interleave(4, packet(0) + bytes(100)), []
    camera = Camera(on_play=lambda: (camera.writer.write(frame * 10_000), count_turn()))
    camera.transport_suffix = f";ssrc={SSRC:08X}"  # so that no packet is held
    camera.watch(lambda: len(camera.packets) >= 10_000)
    most_in_a_turn = max(later - earlier for earlier, later in itertools.pairwise(counts))
    assert 0 < most_in_a_turn <= 2 * (connection.BATCH_BYTES // len(frame) + 1)
    assert camera.packets == [frame[4:]] * 10_000


# Replies and redirects


@pytest.mark.parametrize(
    "wrong", [lambda n: "Cseq: 0", lambda n: "CSeq: 1", lambda n: f"CSeq: {n - 1}", lambda n: f"CSeq: {n + 1}", str]
)
def test_a_wrong_cseq_is_put_up_with(wrong):
    camera = Camera(rewrite=lambda request, reply: re.sub(r"CSeq: (\d+)", lambda n: wrong(int(n[1])), reply))
    assert camera.watch().packets


def test_stray_bytes_between_frames_are_skipped():
    sent = [packet(seq) for seq in range(5)]
    camera = Camera(on_play=lambda: camera.writer.write(b"".join(interleave(4, each) + b"\x7f$\4" for each in sent)))
    camera.watch(lambda: len(camera.packets) == 5)
    assert (camera.packets, camera.plays) == (sent, 1)


@pytest.mark.parametrize(
    ("method", "location"),
    [
        ("OPTIONS", "rtsp://127.0.0.1:{}/moved"),
        ("DESCRIBE", "/moved"),
        ("SETUP", "rtsp://127.0.0.1:{}/moved"),
        ("SETUP", "rtsp://127.0.0.1:{}/moved/picture"),
        ("PLAY", "127.0.0.1:{}/moved"),
        ("GET_PARAMETER", "moved"),
    ],
)
def test_any_request_may_be_redirected(method, location):
    def quirk(request):
        if request.startswith(method) and "/live" in request:
            return f"302 Moved\r\nLocation: {location.format(camera.port)}"
        return None

    camera = Camera(quirk, lifetime=1)
    camera.watch(lambda: "/moved" in camera.urls("PLAY") and camera.packets)
    assert camera.urls("SETUP")[-1] == "/moved/picture"


def test_the_server_may_ask_for_a_redirect():
    camera = Camera()
    request = b"REDIRECT rtsp://cam/live RTSP/1.0\r\nCSeq: 1\r\nLocation: /moved\r\n\r\n"
    camera.watch(lambda: camera.packets, doing(lambda: camera.writer.write(request)), lambda: camera.plays == 2)
    assert camera.urls("PLAY") == ["/live", "/moved"]


@pytest.mark.parametrize(("location", "named"), [("/live", "more than 5 redirects"), ("http://cam/", "other than")])
def test_redirects_that_lead_nowhere(location, named):
    camera = Camera(lambda request: f"301 Moved\r\nLocation: {location}")
    camera.watch(lambda: camera.problem)
    assert named in camera.problem


@pytest.mark.parametrize(("host", "trusted"), [("127.0.0.1", True), ("localhost", False)])
def test_a_redirect_keeps_the_password_from_other_hosts(host, trusted):
    def quirk(request):
        if "/moved" in request:
            return "Authorization" not in request and "401 No\r\nWWW-Authenticate: Basic"
        return request.startswith("DESCRIBE") and f"302 Moved\r\nLocation: rtsp://{host}:{camera.port}/moved"

    camera = Camera(quirk)
    camera.watch()
    assert bool(camera.packets) == any("Authorization" in request for request in camera.requests) == trusted


@pytest.mark.parametrize("hangs_up", [False, True])
@pytest.mark.parametrize(
    ("path", "of_session", "control", "expected"),
    [
        ("/live", "rtsp://127.0.0.1/media/7", "track1", "/media/7/track1"),
        ("/live", "rtsp://127.0.0.1/media/7", "track1", "/live/track1"),
        ("/live", "*", "?ctype=video", "/live/?ctype=video"),
        ("/live?key=1", "*", "track1", "/live/track1?key=1"),
        ("/a/live.sdp", "*", "track1", "/a/track1"),
        ("/live", "*", "/b/track1", "/b/track1"),
    ],
)
def test_each_reading_of_a_control_url_is_tried(path, of_session, control, expected, hangs_up):
    def quirk(request):
        is_wrong = request.startswith("SETUP") and not re.match(rf"SETUP rtsp://[^/]*{re.escape(expected)} ", request)
        if is_wrong and hangs_up:
            asyncio.get_running_loop().call_soon(camera.connection.close)
        return is_wrong and "404 Not Found"

    camera = Camera(quirk, sdp=f"v=0\r\na=control:{of_session}\r\nm=video 0 RTP/AVP 97\r\na=control:{control}\r\n")
    assert camera.watch(path=path).packets


def test_a_server_without_aggregate_control_is_played_by_its_track():
    camera = Camera(lambda request: request.startswith("PLAY") and "/picture" not in request and "459 Not Allowed")
    assert camera.watch().urls("PLAY") == ["/live", "/live/picture"]


# Another session's packets


def sending(packets, **attributes):
    camera = Camera(on_play=lambda: [camera.send(each) for each in packets], **attributes)
    return camera


@pytest.mark.parametrize("named", ["1234ABCD", "0x1234abcd", str(SSRC)])
def test_only_the_named_ssrc_is_played(named):
    resent, renamed = packet(9, ssrc=5, payload_type=98), packet(2, ssrc=6)
    sent = [packet(50, 77), packet(51, 77), packet(0), packet(52, 77), resent, packet(1), packet(53, 77), renamed]
    camera = sending(sent, transport_suffix=f";ssrc={named}")
    camera.watch(lambda: renamed in camera.packets)
    assert camera.packets == [packet(0), resent, packet(1), renamed]


def test_rtp_info_tells_the_source_if_setup_does_not():
    camera = sending([packet(5000, 77), packet(9), packet(5001, 77), packet(10)])
    camera.quirk = lambda request: request.startswith("PLAY") and "200 OK\r\nRTP-Info: url=x;seq=7;rtptime=0"
    camera.watch(lambda: packet(10) in camera.packets)
    assert camera.packets == [packet(9), packet(10)]


def test_a_wrongly_named_ssrc_loses_nothing_and_is_waited_for_once(monkeypatch):
    monkeypatch.setattr(ssrc_filter, "HOLD_SECONDS", 0.05)
    camera = sending([packet(0), packet(1)], transport_suffix=";ssrc=0000A0C6")
    camera.watch(
        lambda: len(camera.packets) == 2,
        doing(lambda: monkeypatch.setattr(ssrc_filter, "HOLD_SECONDS", NEVER)),
        doing(lambda: camera.writer.close()),
        lambda: len(camera.packets) == 4,
    )
    assert camera.packets == [packet(0), packet(1)] * 2
