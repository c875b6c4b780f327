"""From captures to recordings, on the captures' own clock."""

import random
from pathlib import Path

import av
import pytest

from tests.support import captures, copies, link_frames, rtp, sound
from tests.support.recording import DAY, receive, receive_file, video_flow
from tests.support.sound import Heard, has_sound
from wire.rtsp.messages import interleave

BEEPS = [0.5, 1.5, 2.5, 3.5]


def video(kind="one slice", seconds=4):
    return video_flow(rtp.send(copies.clip(kind, 30 * seconds)))


def record(folder, flows, name=None, suffixes=(".mkv",), **flags):
    files = [folder / f"a{suffix}" for suffix in suffixes]
    receive(folder, flows, files, **flags, **({"sdp": sound.sdp(folder, name)} if name else {}))
    return files


def picture_times(path):
    with av.open(str(path)) as container:
        return sorted(float(each.pts * each.time_base) for each in container.demux(video=0) if each.size)


def near(times, within=0.015):
    return pytest.approx(times, abs=within)


def changed(flow, change):
    """`change` gets each datagram's index and bytes."""
    edited = [(bytes(change(at, bytearray(each.payload))), each, target) for at, (each, target) in enumerate(flow)]
    return [(each._replace(payload=data, sent_sum=None), target) for data, each, target in edited]


@pytest.mark.parametrize("name", sound.KINDS)
def test_it_is_copied_in_step_by_the_reports_and_a_gap_is_silent(tmp_path, name):
    """It comes 0.3 s late, and the sender's clock says 1970."""
    sent = sound.flow(name, 4, BEEPS, delay=0.3)
    kept = [each for each in sent if not 1.8 < each[0].arrival - DAY - 0.3 < 2.3]
    for path in record(tmp_path, [video("b"), kept, sound.reports(1000)], name, (".mkv", ".mp4")):
        heard = Heard(path)
        assert heard.beeps == near(BEEPS) and heard.counted_beeps == near(BEEPS)
        assert heard.is_silent(2.1, 2.2) and heard.seconds == near(4, 0.14)
        frames = sound.stored(name, 4, BEEPS)[1:10]
        if "law" in name and path.suffix == ".mp4":
            assert heard.codec == "aac"
        else:
            assert b"".join(frames) in b"".join(heard.packets)
        assert picture_times(path) == near([n / 30 for n in range(120)], 0.07)


def test_without_reports_it_goes_by_arrival_and_then_by_the_first(tmp_path):
    reports = [(each._replace(arrival=DAY + 1.7), target) for each, target in sound.reports()]
    (path,) = record(tmp_path, [video(), sound.flow("A-law", 4, BEEPS, delay=0.1), reports])
    assert Heard(path).beeps == near([0.6, 1.6, 2.5, 3.5])


def test_reports_of_unrelated_clocks_are_passed_over(tmp_path):
    reports = [sound.reports()[0], sound.reports(DAY + 60)[1]]
    (path,) = record(tmp_path, [video(), sound.flow("A-law", 4, BEEPS), reports])
    assert Heard(path).beeps == near(BEEPS)


@pytest.mark.parametrize("bitrate", ["0", "100k"])
@pytest.mark.parametrize("name, suffix", [("mu-law", ".mkv"), ("AAC", ".mp4")])
def test_segments_lose_none_of_sound_that_comes_late(tmp_path, name, suffix, bitrate):
    flows = [video(), sound.flow(name, 4, [0.6, 1.8, 3.0], delay=0.5), sound.reports()]
    record(tmp_path, flows, name, [suffix], segment="1.2", **{"output-bitrate": bitrate})
    heard = [Heard(path) for path in sorted(tmp_path.glob("a-*"))]
    assert [each.beeps for each in heard] == [near([0.6])] * 3 + [[]]
    sent = b"".join(sound.stored(name, 4, [0.6, 1.8, 3.0]))
    assert sent[: len(sent) * 98 // 100] in b"".join(packet for each in heard for packet in each.packets)


@pytest.mark.parametrize("name, suffix", [("A-law", ".mp4"), ("AAC at 8 kHz", ".mp4"), ("Opus", ".mkv")])
@pytest.mark.parametrize("bitrate", ["0", "100k"])
def test_both_tracks_keep_a_restart(tmp_path, name, suffix, bitrate):
    first = rtp.send(copies.clip("b", 60))
    again = [each.but(ssrc=9, picture=each.picture + 300, timestamp=each.timestamp + 10**9) for each in first]
    before = sound.flow(name, 2, BEEPS[:2])
    after = sound.flow(name, 2, BEEPS[:2], start=10, ssrc=7, first_timestamp=5, target=(sound.TARGET[0], 5008))
    flows = [video_flow(first + again), before, after]
    (path,) = record(tmp_path, flows, name, [suffix], **{"output-bitrate": bitrate})
    heard, times = Heard(path), picture_times(path)
    flashes = [times[at] - times[0] for at in (15, 45, 75, 105)]
    assert flashes == near([0.5, 1.5, 10.5, 11.5], 0.11)
    assert heard.beeps == near(flashes, 0.08) and heard.is_silent(2.5, 9.5)


@pytest.mark.parametrize("name", ["mu-law", "AAC"])
@pytest.mark.parametrize("speed", [0.98, 1.02])
def test_a_drifting_clock_is_followed(tmp_path, name, speed):
    """By its reports. It drifts 400 times as fast as a crystal does."""
    rate = sound.KINDS[name].rate
    sent = [(e._replace(arrival=DAY + (e.arrival - DAY) / speed), to) for e, to in sound.flow(name, 4, BEEPS)]
    reports = [
        sound.sender_report(
            sound.SSRC, sound.FIRST_TIMESTAMP + round(rate * speed * at / 4), DAY + at / 4, DAY + at / 4
        )
        for at in range(16)
    ]
    (path,) = record(tmp_path, [video(), sent, sound.reports(), reports], name)
    assert Heard(path).beeps == near([each / speed for each in BEEPS], 0.035)


def test_jitter_reordering_and_duplicates_cut_nothing(tmp_path):
    chance = random.Random(1)

    def jittered(at, data):
        data[4:8] = ((int.from_bytes(data[4:8]) + chance.randrange(-70, 70) * (at > 0)) % 2**32).to_bytes(4)
        return data

    sent = changed(sound.flow("mu-law", 4, BEEPS), jittered)
    late = [(each._replace(arrival=each.arrival + chance.random() * 0.08), to) for each, to in sent[10:] + sent[10::7]]
    (path,) = record(tmp_path, [video(), sent[:10], late, sound.reports()], "mu-law")
    assert b"".join(Heard(path).packets) == b"".join(sound.stored("mu-law", 4, BEEPS))


@pytest.mark.parametrize("name", ["mu-law", "AAC", "Opus"])
def test_garbage_in_the_sound_leaves_the_video_whole(tmp_path, name):
    chance = random.Random(2)

    def garbled(at, data):
        if at > 10 and chance.random() < 0.5:
            place = chance.randrange(min(len(data), 20))
            data[place : place + 3] = chance.choice([chance.randbytes(3), b"\xff\xf1\xff", b""])
        return data

    flows = [video(), changed(sound.flow(name, 4, BEEPS), garbled)]
    for path in record(tmp_path, flows, name, (".mkv", ".mp4")):
        assert has_sound(path) and copies.recorded(path) == copies.clip(count=120).frames
        with av.open(str(path)) as container:
            assert container.duration < 4.2e6


def test_a_packet_with_a_wrong_checksum_becomes_silence(tmp_path):
    sent = sound.flow("mu-law", 4, BEEPS)
    sent[70:80] = [(each._replace(sent_sum=each.sent_sum ^ 1), to) for each, to in sent[70:80]]
    heard = Heard(*record(tmp_path, [video(), sent]))
    assert heard.beeps == near([0.5, 2.5, 3.5]) and heard.silent_seconds == near(0.2)


def test_sound_that_starts_late_and_stops_early_is_padded(tmp_path):
    heard = Heard(*record(tmp_path, [video(seconds=8), sound.flow("Opus", 1, [0.5], start=4)]))
    assert heard.beeps == near([4.5]) and heard.seconds == near(8, 0.03)


def test_of_several_tracks_that_beside_the_video_is_taken_and_it_is_said(tmp_path, caplog):
    other_camera = sound.flow("mu-law", 4, [1], ssrc=3, target=(sound.TARGET[0], 6006))
    way_back = [(each._replace(source=sound.TARGET), sound.SENDER) for each, _ in sound.flow("mu-law", 4, [2])]
    (path,) = record(tmp_path, [video(), other_camera, way_back, sound.flow("A-law", 4, BEEPS, delay=0.01)])
    assert Heard(path).beeps == near(BEEPS, 0.02)
    assert caplog.text.count("sound is left out") == 1


def test_sound_on_the_videos_own_port(tmp_path):
    shared = sound.flow("Opus", 4, BEEPS, delay=0.2, target=captures.TARGET) + sound.reports()
    (path,) = record(
        tmp_path, [video(), [(each._replace(source=captures.SENDER), captures.TARGET) for each, _ in shared]]
    )
    assert Heard(path).beeps == near(BEEPS)


def test_a_change_of_codec_begins_a_file(tmp_path):
    flows = [video(), sound.flow("mu-law", 2.1, [0.5]), sound.flow("Opus", 1.9, [1.4], start=2.1)]
    sdp = tmp_path / "call.sdp"
    sdp.write_text("m=video 5004 RTP/AVP 96\nm=audio 5006 RTP/AVP 111 0 101\na=rtpmap:111 opus/48000/2\n")
    record(tmp_path, flows, sdp=str(sdp))
    first, second = Heard(tmp_path / "a.mkv"), Heard(tmp_path / "a-00001.mkv")
    assert (first.codec, first.beeps) == ("pcm_s16le", near([0.5]))
    assert (second.codec, second.beeps) == ("opus", near([3.5 - 2.4]))


def test_what_cannot_be_carried_is_said_once(tmp_path, caplog):
    g722 = changed(sound.flow("mu-law", 4, BEEPS), lambda _, data: data[:1] + b"\x09" + data[2:])
    assert not has_sound(*record(tmp_path, [video(), g722]))
    assert not has_sound(*record(tmp_path, [video(), sound.flow("AAC", 4, BEEPS)], overwrite=True))
    assert [line.partition("left out: ")[2] for line in caplog.messages if "left out" in line] == [
        "'G722' is not G.711, AAC or Opus",
        "payload type 97 looks like AAC, which needs --sdp",
    ]


def test_a_setting_turns_it_off(tmp_path, caplog):
    assert not has_sound(*record(tmp_path, [video(), sound.flow("mu-law", 4, BEEPS)], "mu-law", sound="off"))
    assert "left out" not in caplog.text


@pytest.mark.parametrize("catches_up", [True, False])
def test_both_tracks_tell_a_stalled_link_from_a_stopped_clock(tmp_path, catches_up):
    def delayed(flow):
        late = (lambda time: max(time, DAY + 3.6)) if catches_up else (lambda time: time + 5)
        return [(e._replace(arrival=late(e.arrival)) if e.arrival >= DAY + 1.2 else e, to) for e, to in flow]

    heard = Heard(*record(tmp_path, [delayed(video()), delayed(sound.flow("A-law", 4, BEEPS)), sound.reports()]))
    assert heard.beeps == near(BEEPS if catches_up else [0.5, 6.5, 7.5, 8.5])
    assert heard.silent_seconds == near(0 if catches_up else 5, 0.03)


def test_a_capture_of_rtsp_over_tcp_gives_its_sdp_and_its_reports(tmp_path, caplog):
    body = Path(sound.sdp(tmp_path, "AAC", video_port=0, port=0)).read_bytes()
    late_video = [(each._replace(arrival=each.arrival + 0.2), target) for each, target in video()]
    sent = sorted([*late_video, *sound.flow("AAC", 4, BEEPS), *sound.reports()], key=lambda each: each[0].arrival)
    parts = [(0.0, link_frames.message(b"RTSP/1.0 200 OK", body))]
    parts += [(each.arrival - DAY + 0.1, interleave(target[1] - 5004, each.payload)) for each, target in sent]
    records, seq = [], 1
    for time, data in parts:
        records.append((time, link_frames.tcp(data, seq)))
        seq += len(data)
    receive_file(link_frames.write(tmp_path / "tcp.pcap", records), [tmp_path / "a.mp4"])
    assert Heard(tmp_path / "a.mp4").beeps == near(BEEPS) and "left out" not in caplog.text


@pytest.mark.parametrize("suffix", [".mp4", ".mkv"])
def test_a_gap_too_long_to_fill_is_skipped_in_the_timestamps(tmp_path, monkeypatch, suffix):
    monkeypatch.setattr("receiver.outputs.recording.sound_muxer.MAX_SILENCE_SECONDS", 3)
    first = rtp.send(copies.clip(count=36))
    again = [each.but(ssrc=9, picture=each.picture + 3000) for each in first]
    flows = [video_flow(first + again), sound.flow("A-law", 1.2, [0.5]), sound.flow("A-law", 1.2, [0.7], start=100)]
    heard = Heard(*record(tmp_path, flows, suffixes=[suffix]))
    assert heard.beeps == near([0.5, 100.7]) and heard.seconds < 10


def test_sound_goes_on_while_the_picture_is_away(tmp_path):
    packets = [
        each.but(picture=each.picture + 150, timestamp=each.timestamp + 450_000) if each.picture >= 12 else each
        for each in rtp.send(copies.clip(count=24))
    ]
    for path in record(tmp_path, [video_flow(packets), sound.flow("AAC", 5.8, BEEPS)], "AAC", (".mp4", ".mkv")):
        assert Heard(path).beeps == near(BEEPS, 0.025) and picture_times(path)[12] == near(5.4)
