"""Each kind of incident, from packets to the report, in simulated time."""

import json

import pytest

from receiver.diagnosis import incident_list, series
from tests.support import recovery, rtp, transport
from tests.support.reporting import delayed, report_of, sent, written
from wire import rtcp
from wire.datagram import Datagram

CODECS = ["h264", "hevc"]


def only(report, kind):
    (incident,) = report["incidents"]
    assert incident["kind"] == kind and report["incident_counts"][kind] == 1
    return incident


def untrusted(report):
    return [row["index"] for row in report["frames"] if row["damage"]]


def touched(incident):
    return list(range(incident["frames"]["first"], incident["frames"]["last"] + 1))


def advice(report):
    return {each["topic"]: f"{each['finding']} {each['remedy']}" for each in report["advice"]}


def last_of(packets, picture):
    return [each for each in packets if each.picture == picture][-1]


@pytest.mark.parametrize("codec, kind", [("h264", "slices"), ("h264", "pyramid"), ("hevc", "pyramid")])
def test_a_clean_stream_has_no_incident_and_gets_no_advice(codec, kind):
    packets = sent(codec, kind)
    report = report_of(packets)
    assert (report["incidents"], report["advice"]) == ([], [])
    first = [each for each in packets if each.picture < 30]
    assert report["series"][0]["bitrate"] == 8 * sum(len(each.to_bytes()) for each in first)
    assert [step["frames"] for step in report["series"]] == [30, 30, 30]


@pytest.mark.parametrize("codec", CODECS)
def test_a_loss_lasts_until_the_keyframe(codec):
    wrap = last_of(sent(codec), 40).seq
    packets = [each.but(seq=each.seq - wrap) for each in sent(codec)]  # they wrap in the gap
    lost = [each for each in packets if each.picture in (40, 41)]
    report = report_of([each for each in packets if each not in lost])
    loss = only(report, "loss")
    assert loss["time"] == pytest.approx(40 / 30, abs=0.05)
    assert loss["sequence_numbers"] == {"first": lost[0].seq % 65_536, "last": lost[-1].seq}
    assert touched(loss) == untrusted(report) == list(range(40, 60))
    assert (loss["healed"], loss["healed_by"], loss["healed_time"]) == (True, "keyframe", pytest.approx(2, abs=0.01))
    assert loss["worst_damage"] == report["totals"]["damage"]["worst"]
    assert [step["lost_packets"] for step in report["series"]] == [0, len(lost), 0]


def test_a_loss_that_nothing_heals_says_so():
    report = report_of([each for each in sent(keyint=300) if each.picture != 10])
    assert (only(report, "loss")["healed"], only(report, "loss")["healed_by"]) == (False, None)
    assert "No further keyframe came" in advice(report)["keyframes"]


def test_a_loss_just_before_the_end_says_nothing_of_fec():
    report = report_of([each for each in sent() if not 84 <= each.picture < 89])
    assert "fec" not in advice(report) and "resends" in advice(report)


def test_intra_refresh_heals_a_loss():
    report = report_of([each for each in sent(kind="refresh", keyint=20) if each.picture != 25])
    assert only(report, "loss")["healed_by"] == "refresh"


@pytest.mark.parametrize("codec", CODECS)
@pytest.mark.parametrize("which", [0, 1])
def test_a_lost_b_picture_touches_its_own_frame_alone(codec, which):
    packets = sent(codec, "b")
    lost = 8 + which
    assert last_of(packets, lost).timestamp < last_of(packets, 7).timestamp
    report = report_of([each for each in packets if each.picture != lost])
    loss = only(report, "loss")
    assert touched(loss) == untrusted(report) and loss["healed_by"] == "unreferenced"


@pytest.mark.parametrize("delay, damaged", [(1, 0), (9, 8)], ids=["in time", "late"])
def test_a_resend_heals_a_loss(delay, damaged):
    packets = sent(keyint=300)
    lost = [last_of(packets, 20), last_of(packets, 50)]
    arrived = [each for each in packets if each not in lost] + recovery.resent(lost, delay)
    report = report_of(sorted(arrived, key=lambda each: each.picture))
    assert [(each["kind"], each["healed_by"], each["packets"]["resent"]) for each in report["incidents"]] == [
        ("loss", "resend", 1)
    ] * 2
    assert report["incidents"][1]["frames"]["damaged"] == pytest.approx(damaged, abs=damaged / 3)
    assert sum(each["frames"]["damaged"] for each in report["incidents"]) == len(untrusted(report))


def test_repair_packets_heal_a_loss():
    packets = recovery.with_repair_packets(sent())
    lost = next(each for each in packets if each.picture == 40)
    report = report_of([each for each in packets if each is not lost])
    assert only(report, "loss")["healed_by"] == "fec" and "fec" not in advice(report)


def test_a_packet_that_heals_amid_other_damage_is_not_blamed_for_it():
    packets = [each for each in sent(keyint=300) if each.picture != 10]
    late = last_of(packets, 40)
    first, second = report_of(delayed(packets, lambda each: each is late, 9))["incidents"]
    assert not first["healed"] and second["healed_by"] == "late packet" and second["frames"]["last"] < 52


def test_resends_that_come_too_late_are_advised_on():
    packets = sent(count=150, keyint=300)
    early, *lost = (last_of(packets, picture) for picture in (5, 20, 50))
    arrived = [each for each in packets if each not in (early, *lost)]
    arrived += recovery.resent([early], 1) + recovery.resent(lost, 34, first_seq=6)
    arrived.sort(key=lambda each: each.picture)
    assert advice(report_of(arrived))["heal"].startswith("Resends come 100 ms too late")
    assert "`--heal 1.2s`" in advice(report_of(arrived))["heal"]
    assert all(each["healed_by"] == "resend" for each in report_of(arrived, heal="1.2s")["incidents"])


@pytest.mark.parametrize("by", [1, 6], ids=["within the wait", "after it"])
def test_reordering(by):
    packets = sent()
    late = next(each for each in packets if each.picture == 40)
    report = report_of(delayed(packets, lambda each: each is late, by))
    incident = only(report, "reordering")
    assert incident["time"] == pytest.approx(40 / 30, abs=0.05)
    assert incident["sequence_numbers"] == {"first": late.seq, "last": late.seq}
    assert (incident["healed_by"], incident["frames"]["damaged"]) == ("late packet", len(untrusted(report)))
    assert not any(step["lost_packets"] for step in report["series"])
    assert ("latency" in advice(report)) == (by == 6)


@pytest.mark.parametrize("codec", CODECS)
@pytest.mark.parametrize("tagged", [False, True])
def test_flipped_bits(codec, tagged):
    packets = [each.but(tagged=tagged) for each in sent(codec)]
    hit = max((each for each in packets if each.picture == 40), key=lambda each: len(each.payload))
    report = report_of([each.but(flips=(8 * 34,)) if each is hit else each for each in packets])
    damage = only(report, "damage")
    assert (damage["cause"], damage["sequence_numbers"]["first"]) == ("flipped bits", hit.seq)
    assert damage["healed_by"] == ("repair" if tagged else "keyframe")
    assert touched(damage) == ([40] if tagged else list(range(40, 60)))
    assert ("tag" in advice(report)) != tagged


@pytest.mark.parametrize("codec, kind", [("h264", "pyramid"), ("hevc", "slices")])
@pytest.mark.parametrize("catches_up", [True, False])
def test_a_stall(codec, kind, catches_up):
    def held(picture):
        return max(picture, 60) if catches_up else picture + 30

    report = report_of([p.but(picture=held(p.picture)) if p.picture >= 30 else p for p in sent(codec, kind)])
    stall = only(report, "stall")
    assert (stall["time"], stall["duration"]) == pytest.approx((1.0, 1.0), abs=0.1)
    assert stall["healed_by"] == ("caught up" if catches_up else "resumed")
    assert stall["frames"]["first"] == 30 and stall["frames"]["count"] == pytest.approx(30, abs=4)
    assert stall["frames"]["damaged"] == 0 and "--playout 1" in advice(report)["stalls"]


def paused(packets, picture, length):
    """A still screen: the sender's clock runs on while it sends nothing."""
    return [
        p.but(picture=p.picture + length, timestamp=p.timestamp + length * rtp.STEP) if p.picture >= picture else p
        for p in packets
    ]


def test_a_still_screen_is_no_stall_and_a_loss_after_it_no_outage():
    packets = paused(sent(), 40, 150)
    assert report_of(packets)["incidents"] == []
    lost = next(each for each in packets if each.picture == 190)
    loss = only(report_of([each for each in packets if each is not lost]), "loss")
    assert loss["time"] == pytest.approx(190 / 30, abs=0.05)


def test_a_slow_stream_with_b_pictures_has_no_stalls():
    slow = [p.but(picture=15 * p.picture, timestamp=15 * p.timestamp) for p in sent(kind="pyramid")]
    assert report_of(slow)["incidents"] == []


@pytest.mark.parametrize("codec", CODECS)
def test_an_outage(codec):
    report = report_of([each for each in sent(codec) if not 10 <= each.picture < 50])
    outage = only(report, "outage")
    assert (outage["time"], outage["duration"]) == pytest.approx((10 / 30, 40 / 30), abs=0.05)
    assert touched(outage) == untrusted(report) == list(range(10, 60))
    assert "outages" in advice(report) and "fec" not in advice(report)


@pytest.mark.parametrize("ssrc", [rtp.SSRC, 7])
def test_a_restart_and_a_loss_after_it(ssrc):
    second = [each.but(picture=each.picture + 150, ssrc=ssrc) for each in sent("hevc") if each.picture != 40]
    report = report_of(sent() + [each.but(seq=each.seq - 3000) for each in second])
    restart, loss = report["incidents"]
    assert (restart["kind"], restart["cause"], restart["ssrc"]) == ("restart", "sender", ssrc)
    assert (restart["time"], restart["duration"]) == pytest.approx((3.0, 2.0), abs=0.05)
    assert touched(restart) == [90] and restart["healed_by"] == "keyframe"
    assert loss["kind"] == "loss" and touched(loss) == untrusted(report) == list(range(130, 150))
    assert [each["ssrc"] for each in report["sources"] if each["played"]] == list(dict.fromkeys([rtp.SSRC, ssrc]))


def test_a_stream_that_is_joined_between_keyframes():
    packets = sent()
    report = report_of(rtp.renumbered([p for p in packets if p.picture >= 10 or not p.is_slice]))
    assert only(report, "damage")["cause"] == "no keyframe" and only(report, "damage")["healed_by"] == "keyframe"


def test_a_byte_stream_has_incidents_without_packets():
    pictures = rtp.clip("slices", 90, (64, 48), "keyint=30").pictures
    report = json.loads(written([nal for at, nals in enumerate(pictures) if at not in (35, 50) for nal in nals]))
    assert [(each["kind"], each["cause"], each["frames"]["first"]) for each in report["incidents"]] == [
        ("damage", "bitstream", 35),
        ("damage", "bitstream", 50),
    ]
    assert report["incidents"][1]["time"] == pytest.approx(50 / 30) and report["sources"] == []


@pytest.mark.parametrize("in_rtp", [True, False], ids=["in RTP", "in UDP"])
def test_mpeg_ts(in_rtp):
    source = rtp.clip("slices", 90, x264="keyint=30:qp=20")
    payloads = transport.in_sevens(transport.by_libavformat(source))
    payloads[len(payloads) // 2] = None
    datagrams = [d._replace(arrival=d.arrival + (d.arrival > 2.5)) for d in transport.timed(payloads, 3, in_rtp)]
    report = json.loads(written(datagrams))
    loss, stall = report["incidents"]
    assert (loss["kind"], stall["kind"]) == ("loss", "stall")
    assert (loss["time"], stall["time"], stall["duration"]) == pytest.approx((1.5, 2.5, 1), abs=0.15)
    assert touched(loss) == untrusted(report) and loss["healed_by"] == "keyframe"
    assert [step["lost_packets"] for step in report["series"]] == [0, 1, 0, 0]
    assert (loss["sequence_numbers"] is not None) == in_rtp == bool(report["sources"])


def test_the_sources_and_their_rtcp():
    start = 1_700_000_000
    datagrams = [each._replace(arrival=start + each.arrival) for each in rtp.datagrams(sent())]
    said = rtcp.build(
        rtcp.SenderReport(rtp.SSRC, rtcp.ntp_time(start + 3.25), 0, 123, 4567),
        rtcp.SourceDescription(rtp.SSRC, "camera"),
        rtcp.Goodbye((rtp.SSRC,), "done"),
    )
    strays = [Datagram(rtp.Sent(0, b"\x41x", ssrc=ssrc).to_bytes(), start + 1) for ssrc in range(200)]
    report = json.loads(
        written(sorted([*datagrams, *strays, Datagram(said, start + 3)], key=lambda each: each.arrival))
    )
    (source,) = report["sources"]
    assert (source["address"], source["packets"], source["payload_types"]) == ("192.0.2.1:4000", len(datagrams), [96])
    assert source["rtcp"]["last_sender_report"] == pytest.approx(
        {"time": 3, "packets": 123, "payload_bytes": 4567, "clock_offset": 0.25}, abs=1e-3
    )
    assert (source["rtcp"]["cname"], source["rtcp"]["goodbye"]["reason"]) == ("camera", "done")
    assert (report["sources_left_out"], report["started"]) == (200, pytest.approx(start, abs=1e-3))


def test_a_long_run_keeps_the_worst_and_counts_the_rest(monkeypatch):
    monkeypatch.setattr(incident_list, "MAX_KEPT", 3)
    monkeypatch.setattr(incident_list, "MAX_RECENT", 4)
    monkeypatch.setattr(series, "MAX_STEPS", 2)
    packets = [each for each in sent(count=150) if each.picture != 35]
    late = [next(each for each in packets if each.picture == picture) for picture in range(10, 145, 15)]
    report = report_of(delayed(packets, lambda each: each in late, 1))
    assert len(report["incidents"]) == 3 and report["incidents_left_out"] == 7
    assert (report["incident_counts"]["reordering"], report["incidents"][0]["kind"]) == (9, "loss")
    assert (report["series_step"], [step["frames"] for step in report["series"]]) == (4, [120, 30])
