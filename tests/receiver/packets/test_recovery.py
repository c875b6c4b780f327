"""RTX, RED, ULPFEC and our own repair packets, live and in captures, in simulated time."""

import random

import pytest

from receiver.inputs.capture import CapturedVideo
from receiver.packets.recovery import red
from tests.support import captures, rtp
from tests.support.packets import Received, delayed, in_time, stream, video_of
from tests.support.recovery import (
    DESCRIBED,
    OTHER_SSRC,
    RED,
    ULPFEC,
    in_red,
    resent,
    sum_of,
    with_repair_packets,
    with_ulpfec,
)
from wire import sdp
from wire.capture.reader import CaptureReader

SENT = stream(50)
LOST = (43, 46, 81, 130)  # a picture's second, first, last and first packets
described_or_not = pytest.mark.parametrize("settings", [{}, DESCRIBED], ids=["bare", "described"])
any_latency = pytest.mark.parametrize("latency", [0, 0.1])


def without(packets, places):
    return delayed(packets, dict.fromkeys(places))


def through_a_capture(packets, path, target_of=lambda packet: captures.TARGET, description=None):
    captures.write(path, list(zip(rtp.datagrams(packets), map(target_of, packets), strict=True)))
    received = Received(live=False, **(DESCRIBED if description else {}))
    with path.open("rb") as file:
        video = CapturedVideo(CaptureReader(file), description)
        for datagram in video:
            received.push(datagram)
        assert not video.warnings()
    return received.finish()


@described_or_not
@pytest.mark.parametrize("delay", [0.5, 6])
@pytest.mark.parametrize("wrap", [list, in_red], ids=["plain", "red"])
def test_rtx_is_used_from_its_first_packet(settings, delay, wrap):
    sent = wrap(SENT)
    copies = resent([sent[at] for at in LOST], delay, payload_type=97 if wrap is list else 98)
    received = Received(in_time(without(sent, LOST) + copies), **settings).finish()
    assert received.video() == video_of(SENT)
    assert received.recovery["resent"] == len(LOST)
    assert sum(received.counts.values()) == len(SENT)
    assert received.receiver.reception().lost == len(LOST)  # the link did lose them (RFC 4588, 6.1)


@pytest.mark.parametrize("first_seq", [0, 0x0100, 0x4180, 0x6700, 0x7C00, 0xFFE0])
@pytest.mark.parametrize("lost", [LOST[:1], range(20, 180, 3)], ids=["one", "many"])
def test_rtx_in_a_capture_is_neither_dropped_nor_a_second_video(first_seq, lost, tmp_path):
    sent = rtp.renumbered(SENT, first_seq)
    packets = in_time(without(sent, lost) + resent([sent[0], *(sent[at] for at in lost)]))
    assert through_a_capture(packets, tmp_path / "a.pcap").video() == video_of(sent)


@pytest.mark.parametrize("kind", ["rtx", "ulpfec"])
def test_a_capture_may_have_them_on_a_port_of_their_own(kind, tmp_path):
    packets = in_time(SENT + resent([SENT[at] for at in LOST], ssrc=rtp.SSRC))
    if kind == "ulpfec":
        packets = with_ulpfec(SENT, own_ssrc=rtp.SSRC)
    packets = [packet for packet in packets if packet not in [SENT[at] for at in LOST]]
    host, port = captures.TARGET
    received = through_a_capture(packets, tmp_path / "a.pcap", lambda p: (host, port + 2 * (p.payload_type != 96)))
    assert received.video() == video_of(SENT)


def test_rtx_replaces_a_damaged_packet_and_may_carry_the_originals_tag():
    sent = [packet.but(tagged=True) for packet in SENT]
    extension = sent[43].to_bytes()[12:24]
    damaged = sent[43].but(flips=tuple(range(200, 280, 7)))
    received = Received(in_time([*sent[:43], damaged, *sent[44:], *resent([SENT[43].but(extension=extension)])]))
    assert received.finish().late == [SENT[43].seq]
    assert received.video() == video_of(SENT)


def test_rtx_of_what_has_come_and_of_padding_does_no_harm():
    probes = [each.but(payload=b"", padding=200) for each in resent(SENT[:20], 2, first_seq=900)]
    received = Received(in_time(SENT + resent(SENT[:100], 2) + probes)).finish()
    assert [packet.payload for packet in received.packets] == [packet.payload for packet in SENT]
    assert received.counts == {"intact": len(SENT), "duplicate": 100}


@described_or_not
@pytest.mark.parametrize("ticks", [rtp.STEP, 10**8])
def test_rtx_whose_timestamp_does_not_fit_is_left_out(settings, ticks):
    wrong = resent([SENT[43].but(timestamp=SENT[43].timestamp + ticks)], 1)
    received = Received(in_time(without(SENT, [43]) + wrong), **settings).finish()
    assert received.video() == video_of(without(SENT, [43]))


def test_another_video_with_the_same_clock_is_not_taken_for_rtx():
    """Its payload headers read as the number of the missing packet, and now and then the rest reads as video."""
    sent = rtp.renumbered(SENT, 0x5C01 - 43)
    chance = random.Random(3)
    other = [each.but(ssrc=9, payload_type=100, payload=each.payload[:2] + chance.randbytes(20)) for each in sent[6:]]
    other[37] = other[37].but(payload=b"\x5c\x01" + sent[43].payload[:2] + b"false")
    assert Received(in_time(without(sent, [43]) + other)).finish().video() == video_of(without(sent, [43]))


@pytest.mark.parametrize("payload_type", [96, 97, 101, 102, 103, 120, 124, 127])
@pytest.mark.parametrize("pack", [rtp.fitting(40), lambda nals: [rtp.aggregate(nals)]], ids=["fragments", "aggregates"])
def test_red_is_recognised_though_its_header_reads_as_video(payload_type, pack, tmp_path):
    sent = rtp.send(rtp.clip("slices", 14, (64, 48)), pack)
    packets = in_red([packet.but(payload_type=payload_type) for packet in sent])
    packets[:2] = packets[1::-1]
    assert Received(packets).finish().video() == video_of(sent)
    assert through_a_capture(packets, tmp_path / "a.pcap").video() == video_of(sent)


@pytest.mark.parametrize("payload_type", [96, 97, 102])
def test_red_is_recognised_in_the_middle_of_a_sequence(payload_type):
    packets = in_red([packet.but(payload_type=payload_type) for packet in SENT[10:]])
    assert Received(packets).finish().video().items() >= video_of(SENT[40:]).items()


def test_a_damaged_packet_in_red_keeps_its_place_and_loses_its_wrapper():
    packets = [packet.but(flips=(3, 180) * (at == 43)) for at, packet in enumerate(in_red(SENT))]
    (damaged,) = [packet for packet in Received(packets).finish().packets if packet.damage]
    assert (damaged.seq, damaged.payload[:8]) == (SENT[43].seq, SENT[43].payload[:8])


@pytest.mark.parametrize("payload", [b"", b"\xe0", b"\xe0\0\0\5\x60abc", b"\xe0\0\0\0"])
def test_red_that_is_cut_short_has_no_blocks(payload):
    assert red.parse(payload) == []


def lose_video(packets, numbers):
    video = [packet for packet in packets if packet.payload_type == 96]
    return [at for at, packet in enumerate(packets) if packet in [video[number] for number in numbers]]


@described_or_not
@any_latency
@pytest.mark.parametrize("wrap", [list, in_red], ids=["plain", "red"])
@pytest.mark.parametrize("own_ssrc", [None, OTHER_SSRC])
def test_ulpfec_rebuilds_a_packet_of_each_picture(settings, latency, wrap, own_ssrc):
    sent = with_ulpfec(rtp.renumbered(SENT, 65_500), own_ssrc=own_ssrc)
    lost = lose_video(sent, (3, *LOST))
    packets = [wrap([each])[0] if each.ssrc == rtp.SSRC else each for each in without(sent, lost)]
    received = Received(packets, latency=latency, **settings).finish()
    assert received.video() == video_of(sent)
    assert received.recovery["rebuilt"] == received.receiver.reception().lost == len(lost)
    assert sum(received.counts.values()) == len(SENT if own_ssrc else sent)


@pytest.mark.parametrize("own_ssrc", [None, OTHER_SSRC])
def test_ulpfec_in_a_capture(own_ssrc, tmp_path):
    sent = with_ulpfec(SENT, own_ssrc=own_ssrc)
    assert through_a_capture(without(sent, lose_video(sent, LOST)), tmp_path / "a.pcap").video() == video_of(sent)


def test_one_rebuilt_or_resent_packet_helps_to_rebuild_the_next():
    sent = with_ulpfec(stream(12, 30), lambda picture: [picture, picture[::2], picture[:2]])
    first = next(at for at, packet in enumerate(sent) if packet.picture == 5)
    lost = [first, first + 1, first + 2, first + 5]
    received = Received(in_time(without(sent, lost) + resent([sent[lost[0]]], 2))).finish()
    assert received.video() == video_of(sent)
    assert (received.recovery["resent"], received.recovery["rebuilt"]) == (1, 3)


def test_ulpfec_as_a_redundant_block_of_red():
    packets = in_red(SENT)
    block = sum_of(SENT[42:46])
    header = bytes([0x80 | ULPFEC, 0]) + len(block).to_bytes(2) + b"\x60"
    packets[46] = packets[46].but(payload=header + block + SENT[46].payload)
    assert Received(without(packets, [43])).finish().video() == video_of(SENT)


@pytest.mark.parametrize("tagged", ["before", "after"])
@pytest.mark.parametrize("extension", [b"", bytes.fromhex("bede0001 10aa0000")])
def test_ulpfec_with_the_tag(tagged, extension):
    sent = with_ulpfec([packet.but(tagged=tagged == "before", extension=extension) for packet in SENT])
    packets = [packet.but(tagged=True) for packet in without(sent, lose_video(sent, LOST))]
    assert Received(packets).finish().video() == video_of(sent)


def test_a_damaged_packet_is_replaced_and_never_summed():
    sent = with_ulpfec(SENT)
    damaged = lose_video(sent, (43, 83))
    packets = [packet.but(flips=(170,) * (at in damaged)) for at, packet in enumerate(sent)]
    received = Received(without(packets, lose_video(sent, [84]))).finish()
    assert received.video() == video_of(without(sent, lose_video(sent, (83, 84))))


@pytest.mark.parametrize("change", ["payload", "extension"])
def test_ulpfec_that_does_not_add_up_is_not_used(change):
    """As when a relay has changed the packets since the sums were taken."""
    sent = with_ulpfec(SENT)
    for at, packet in enumerate(sent):
        if packet.payload_type == 96 and packet.marker and change == "payload":
            sent[at] = packet.but(payload=packet.payload[:4] + b"?" + packet.payload[5:])
        elif packet.payload_type == 96 and change == "extension":
            sent[at] = packet.but(extension=bytes.fromhex("bede0001 10aa0000"))
    kept = without(sent, lose_video(sent, LOST))
    assert Received(kept).finish().video() == video_of(kept)


def test_an_overtaken_packet_that_was_rebuilt_is_counted_once():
    sent = with_ulpfec(SENT)
    received = Received(delayed(sent, dict.fromkeys(lose_video(sent, LOST), 2))).finish()
    assert received.counts == {"intact": len(sent)}
    assert received.receiver.reception().lost == 0


@any_latency
@pytest.mark.parametrize("which", [0, 1], ids=["first", "last"])
def test_lost_fec_leaves_no_gap(latency, which):
    sent = with_ulpfec(SENT, lambda picture: [picture[:2], picture[2:]])
    lost = [at for at, packet in enumerate(sent) if packet.picture == 20 and packet.payload_type == ULPFEC][which]
    received = Received(without(sent, [lost]), latency=latency).finish()
    assert [packet.payload for packet in received.packets if packet.seq == sent[lost].seq] == [b""]
    assert sum(packet.lost_before for packet in received.packets) == len(received.late) <= (not latency)
    assert received.counts == {"intact": len(sent) - 1, "lost": 1}


@pytest.mark.parametrize("seed", range(12))
def test_no_packet_is_ever_false_and_no_lost_video_is_hidden(seed):
    chance = random.Random(seed)
    video = [each.but(marker=each.marker or seed % 4 == 3) for each in stream(80, chance.choice([1, 2, 5]))]
    sent = with_ulpfec(video, lambda picture: [picture[:1], picture][: chance.choice([2, 2, seed % 3])])
    lost = chance.sample(range(10, len(sent) - 10), len(sent) // 6)
    received = Received(without(in_red(sent) if seed % 2 else sent, lost), latency=chance.choice([0, 0.1])).finish()
    assert received.video().items() <= video_of(sent).items()
    assert not {packet.seq for packet in received.packets if not packet.payload} & video_of(sent).keys()
    assert sum(received.counts.values()) == len(sent)


@any_latency
@pytest.mark.parametrize("way", ["live", "capture"])
def test_our_repair_packets_rebuild_runs_and_damaged_packets(latency, way, tmp_path):
    sent = with_repair_packets(stream(90))
    video = [at for at, packet in enumerate(sent) if not packet.raw]
    sent[video[120]] = sent[video[120]].but(flips=tuple(range(200, 280, 7)))
    packets = without(sent, [video[2], *video[60:64]])
    received = Received(packets, latency=latency) if way == "live" else through_a_capture(packets, tmp_path / "a.pcap")
    assert received.finish().video() == video_of(sent)
    assert received.recovery["rebuilt"] == 6
    assert sum(received.counts.values()) == len(video) - 1  # the decoder's side counts the damaged one


def test_an_sdp_names_the_payload_types():
    lines = ["m=video 9 RTP/AVPF 96 97 98 99 116 117", "a=rtpmap:96 H264/90000", "a=rtpmap:97 rtx/90000"]
    lines += [
        "a=fmtp:97 apt=96;rtx-time=3000",
        "a=rtpmap:98 RTX/90000",
        f"a=fmtp:98 apt={RED}",
        "a=rtpmap:99 rtx/90000",
    ]
    lines += ["a=rtpmap:116 red/90000", "a=rtpmap:117 ulpfec/90000"]
    description = sdp.read("\n".join(lines).encode())
    assert {"payload_types": description.payload_types, "recovery_types": description.recovery_types} == DESCRIBED


def test_an_sdp_that_comes_after_the_start_is_used_at_once():
    """As in RTSP. These few packets could not show by themselves that they are RED."""
    received = Received()
    received.receiver.describe(**DESCRIBED)
    for datagram in rtp.datagrams(in_red(SENT[10:18])):
        received.push(datagram)
    assert received.finish().video() == video_of(SENT[10:18])
