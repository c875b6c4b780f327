import random
import tracemalloc

import pytest

from receiver.inputs.locations import FileSource
from receiver.inputs.media_file import MediaFile
from tests.support.captures import SENDER, TARGET, clip, flow, other_flow, write
from wire.datagram import Datagram
from wire.errors import InputError
from wire.sdp import VideoDescription

ELSEWHERE = (TARGET[0], 6000)


def noise(count, size=160):
    chance = random.Random(0)
    return [chance.randbytes(size) for _ in range(count)]


@pytest.fixture
def pictures():
    return clip()[0]


@pytest.fixture
def play(tmp_path):
    def play(*flows, number=None, description=None):
        with MediaFile(FileSource(str(write(tmp_path / "c", *flows))), description, number) as recording:
            found = [datagram.payload for datagram in recording.capture]
            play.warnings = recording.warnings()
        return found

    return play


def payloads(*flows):
    return [datagram.payload for one in flows for datagram, _ in one]


def test_audio_and_other_traffic_are_left_out(pictures, play):
    opus_that_reads_as_pps = other_flow([b"\x68" + each for each in noise(50)], 111, target=ELSEWHERE)
    dns = [(Datagram(each, at / 100, None, SENDER), (TARGET[0], 53)) for at, each in enumerate(noise(100))]
    video = flow(pictures, start=0.2)
    assert play(other_flow(noise(50), 0), opus_that_reads_as_pps, dns, video) == payloads(video)


@pytest.mark.parametrize("pictures_each", [3, 30])
def test_restarts_of_ssrc_and_source_port_are_one_stream(pictures, play, pictures_each):
    parts = [
        flow(pictures[:pictures_each], 77 + n // 2, n * pictures_each / 30, (SENDER[0], 4000 + (n + 1) // 2))
        for n in range(6)
    ]
    assert play(*parts) == payloads(*parts)
    assert not play.warnings


@pytest.mark.parametrize(
    "other", [{"ssrc": 0x1234ABCC}, {"target": ELSEWHERE}, {"sender": ("192.0.2.9", 4000)}], ids=lambda o: next(iter(o))
)
def test_concurrent_streams_are_listed_and_chosen_by_number(pictures, play, other):
    first, second = flow(pictures * 4), flow(clip(seed=1)[0] * 4, start=0.01, **other)
    with pytest.raises(InputError, match=rf"2 video streams.*--stream.*\[1: 192.0.2.1:4000 .* {len(first)} packets"):
        play(first, second)
    assert play(first, second, number=1) == payloads(first)
    assert play(first, second, number=2) == payloads(second)
    with pytest.raises(InputError, match="no stream 3"):
        play(first, second, number=3)


def test_a_stream_that_starts_late_is_kept_out_and_reported(pictures, play):
    first, late = flow(pictures * 6), flow(pictures, ssrc=5, start=4.01)
    assert play(first, late) == payloads(first)
    assert "--stream NUMBER picks [2: " in play.warnings[0]
    assert play(first, late, number=2) == payloads(late)


def test_an_sdp_chooses_by_port_and_must_fit(pictures, play):
    first, second = flow(pictures), flow(pictures, ssrc=5, target=ELSEWHERE)
    assert play(first, second, description=VideoDescription(None, 6000, frozenset({96}))) == payloads(second)
    with pytest.raises(InputError, match="the SDP says payload type 35"):
        play(first, description=VideoDescription(None, 5004, frozenset({35})))


def test_packets_with_damaged_headers_stay_in_their_stream(pictures, play):
    chance, damaged = random.Random(1), []
    for datagram, target in flow(pictures * 30):
        flips = sum(1 << bit for bit in range(96) if chance.random() < 0.01)
        header = (int.from_bytes(datagram.payload[:12]) ^ flips).to_bytes(12)
        damaged.append((datagram._replace(payload=header + datagram.payload[12:], sent_sum=None), target))
    assert play(damaged) == payloads(damaged)
    assert not play.warnings


def test_a_badly_shuffled_stream_is_found_beside_audio(pictures, play):
    chance = random.Random(2)
    video = sorted(
        ((d._replace(arrival=d.arrival + 0.4 * chance.random()), target) for d, target in flow(pictures * 3)),
        key=lambda each: each[0].arrival,
    )
    assert play(video, other_flow(noise(50), 0)) == payloads(video)


def test_one_picture_is_enough(pictures, play):
    video = flow([[b"\0\0\1".join(pictures[1])]])
    assert play(video) == payloads(video)


@pytest.mark.parametrize(
    ("traffic", "named"),
    [
        (other_flow(noise(50), 96), "SRTP"),
        (other_flow([b"\x7d\x81" + each for each in noise(50)], 96), "interleaved mode"),
        (other_flow(noise(50), 8), r"payload type 8\) is something else"),
        ([(Datagram(b"hello", 0), TARGET)], "none of its 1 UDP datagrams"),
        ([], "none of its 0 packets"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_a_capture_without_h264_says_what_it_has(play, traffic, named):
    with pytest.raises(InputError, match=f"no H.264.*{named}"):
        play(traffic)


def test_memory_does_not_grow_with_the_capture(pictures, tmp_path):
    def peak(repeats):
        path = write(tmp_path / "c", flow(pictures * repeats))
        tracemalloc.start()
        with MediaFile(FileSource(str(path))) as recording:
            assert sum(1 for _ in recording.capture) > 90 * repeats
        highest = tracemalloc.get_traced_memory()[1]
        tracemalloc.stop()
        return highest

    assert peak(100) < 1.2 * peak(10)
