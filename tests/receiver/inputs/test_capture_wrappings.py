"""Captures whose video is inside something else, or is described by their own signalling."""

import random
import subprocess

import pytest

from receiver.daemon import inputs
from receiver.inputs.locations import FileSource
from receiver.inputs.media_file import MediaFile
from tests.support import captures, h265, rtp, transport
from tests.support import link_frames as links
from tests.support.captures import SENDER, TARGET
from tests.support.link_frames import CLIENT, TUNNELS
from tests.support.peers import program, shared
from wire import sdp
from wire.capture.reader import CaptureReader
from wire.datagram import word_sum
from wire.errors import InputError

SENDS = {"h264": (rtp.clip, rtp.send), "hevc": (h265.clip, h265.send)}


def sent(codec="h264"):
    clip, send = SENDS[codec]
    return rtp.datagrams(send(clip()))


def read(path, description=None):
    """The video's datagrams, and the file."""
    with MediaFile(FileSource(str(path)), description) as file:
        return list(file.capture), file


def payloads(datagrams):
    return [each.payload for each in datagrams]


def play(path):
    with MediaFile(FileSource(str(path))) as file:
        return rtp._run(lambda pipeline: list(inputs.play(file, pipeline)), {})


def interleaved(datagrams):
    """With audio under the same SSRC, and a reply now and then."""
    parts = [b"RTSP/1.0 200 OK\r\nCSeq: 4\r\n\r\n"]
    for at, each in enumerate(datagrams):
        parts.append(links.frame(0, each.payload))
        parts.append(links.frame(2, rtp.Sent(0, b"\xd5" * 160, at, 160 * at, payload_type=8).to_bytes()))
        if at % 25 == 24:
            parts.append(b"RTSP/1.0 200 OK\r\nContent-Length: 6\r\n\r\n$\0\0\2\x80\0")
    return b"".join(parts)


def shuffled(segments):
    chance = random.Random(1)
    return sorted(segments, key=lambda each: each[0] + chance.randrange(3000))


def resent(segments):
    """Each fifth is lost at first, and sent again later together with its neighbours."""
    result = []
    for at, each in enumerate(segments):
        result += [each] * (at % 5 != 2 or at + 2 >= len(segments))
        if at % 5 == 4:
            result.append((segments[at - 3][0], b"".join(data for _, data in segments[at - 3 : at])))
    return result


@pytest.mark.parametrize("codec", SENDS)
@pytest.mark.parametrize("size, disorder", [(3, list), (700, list), (60_000, list), (700, shuffled), (700, resent)])
def test_rtp_in_rtsps_tcp_comes_out_as_it_was_sent(tmp_path, codec, size, disorder):
    datagrams = sent(codec)[: 20 if size == 3 else None]
    segments = disorder(links.segments(interleaved(datagrams), size))
    path = links.write(tmp_path / "a.pcap", links.tcp_records(segments, first_seq=(1 << 32) - 5000))
    assert payloads(read(path)[0]) == payloads(datagrams)


@pytest.mark.parametrize("missing", [range(3), range(10, 11), range(20, 24)])
def test_segments_missing_from_the_capture_cost_only_their_own_packets(tmp_path, missing):
    datagrams = sent()
    stream = interleaved(datagrams)
    segments = [each for at, each in enumerate(links.segments(stream, 700)) if at not in missing]
    hole = range(700 * missing.start, 700 * missing.stop)
    places = [(stream.index(each) - 4, stream.index(each) + len(each)) for each in payloads(datagrams)]
    whole = [each for each, (a, b) in zip(datagrams, places, strict=True) if b <= hole.start or a >= hole.stop]
    assert len(whole) < len(datagrams)
    assert payloads(read(links.write(tmp_path / "a.pcap", links.tcp_records(segments)))[0]) == payloads(whole)


def description(codec, source, host="0.0.0.0", port=0):
    is_set = h265.is_set if codec == "hevc" else lambda nal: nal[0] & 31 in (7, 8)
    text = sdp.write(host, port, 96, list(filter(is_set, source.pictures[0])), codec=codec)
    bare = source._replace(pictures=[[nal for nal in nals if not is_set(nal)] for nals in source.pictures])
    return text.encode() + b"m=audio 0 RTP/AVP 8\r\n", rtp.datagrams(SENDS[codec][1](bare))


def rtsp_exchange(body, client_port, client=CLIENT):
    replies = links.message(b"RTSP/1.0 200 OK", body)
    replies += b"RTSP/1.0 200 OK\r\nTransport: RTP/AVP;unicast;client_port=%d-%d\r\n\r\n" % (
        client_port,
        client_port + 1,
    )
    return [(0.0, links.tcp(data, seq, target=client)) for seq, data in links.segments(replies, 100)]


@pytest.mark.parametrize("codec", SENDS)
@pytest.mark.parametrize("way", ["RTSP", "interleaved", "SIP"])
def test_the_parameter_sets_come_from_the_captures_signalling(tmp_path, codec, way):
    """Another session's, or the other party's, come later and must not be taken."""
    source, other = SENDS[codec][0](), SENDS[codec][0](count=2, size=(64, 64))
    own, datagrams = description(codec, source, *(SENDER if way == "SIP" else ()))
    wrong, _ = description(codec, other, *(TARGET if way == "SIP" else ()))
    video = [(0.2 + each.arrival, links.udp(each.payload)) for each in datagrams]
    if way == "RTSP":
        records = rtsp_exchange(own, TARGET[1]) + rtsp_exchange(wrong, 6000, (CLIENT[0], 50_100)) + video
    elif way == "SIP":
        multipart = b"--x\r\nContent-Type: application/sdp\r\n\r\n" + own + b"\r\n--x--\r\n"
        invite = links.udp(links.message(b"INVITE sip:b SIP/2.0", multipart), (SENDER[0], 5060), (TARGET[0], 5060))
        answer = links.udp(links.message(b"SIP/2.0 200 OK", wrong), (TARGET[0], 5060), (SENDER[0], 5060))
        records = [(0.0, invite), (0.1, answer), *video]
    else:
        stream = links.message(b"RTSP/1.0 200 OK", own) + interleaved(datagrams)
        records = rtsp_exchange(wrong, 6000, (CLIENT[0], 50_100)) + links.tcp_records(links.segments(stream, 1400))
    path = links.write(tmp_path / "a.pcap", records)
    play(path).is_exactly(source)
    assert b"m=audio" in read(path)[1].capture.described.session.text


def test_the_captures_sdp_names_video_that_cannot_be_played(tmp_path):
    body = b"v=0\r\nm=video 0 RTP/AVP 96\r\na=rtpmap:96 MP4V-ES/90000\r\n"
    with pytest.raises(InputError, match="MP4V-ES"):
        read(links.write(tmp_path / "a.pcap", rtsp_exchange(body, 5004)))


@pytest.mark.parametrize("tunnel", TUNNELS)
def test_tunnels_are_opened(tmp_path, tunnel):
    datagrams = sent()
    in_udp = [(each.arrival, links.udp(each.payload)) for each in datagrams]
    for records in (in_udp, links.tcp_records(links.segments(interleaved(datagrams), 1400))):
        path = links.write(tmp_path / "a.pcap", [(time, TUNNELS[tunnel](frame)) for time, frame in records])
        assert payloads(read(path)[0]) == payloads(datagrams)


def test_tshark_reads_the_tests_tunnels_alike(tmp_path):
    path = links.write(tmp_path / "a.pcap", [(0, wrap(links.udp(b"video"))) for wrap in TUNNELS.values()])
    command = [program("tshark"), "-r", path, "-T", "fields", "-e", "udp.dstport", "-E", "occurrence=l"]
    assert subprocess.run(command, capture_output=True, text=True, check=True).stdout.split() == ["5004"] * len(TUNNELS)


def with_sums(tmp_path, datagrams, change):
    flow = [(each._replace(sent_sum=change(each.sent_sum) % 0xFFFF), TARGET) for each in datagrams]
    found, file = read(captures.write(tmp_path / "a.pcap", flow))
    damaged = [at for at, each in enumerate(found) if each.sent_sum not in (None, word_sum(each.payload))]
    return damaged, file.warnings()


@pytest.mark.parametrize("offset", [8, 0x3A57])
def test_checksums_that_an_anonymiser_left_still_find_damage(tmp_path, offset):
    datagrams = sent()
    datagrams[3] = datagrams[3]._replace(payload=rtp.flipped(datagrams[3].payload, (200,)))
    damaged, [warning] = with_sums(tmp_path, datagrams, lambda value: value + offset)
    assert damaged == [3] and "checksum" in warning


def test_checksums_that_were_never_filled_in_are_ignored(tmp_path):
    chance = random.Random(0)
    damaged, [warning] = with_sums(tmp_path, sent(), lambda value: chance.randrange(0xFFFF))
    assert not damaged and "checksum" in warning


@pytest.mark.parametrize("flips, first_bit", [(1, 96), (2, 96), (15, 0)])
def test_a_flow_whose_every_packet_is_damaged_stays_so(tmp_path, flips, first_bit):
    chance = random.Random(0)
    packets = rtp.send(rtp.clip())
    packets = [p.but(flips=tuple(chance.sample(range(first_bit, 8 * len(p.to_bytes())), flips))) for p in packets]
    path = captures.write(tmp_path / "a.pcap", [(each, TARGET) for each in rtp.datagrams(packets)])
    with path.open("rb") as file:
        reader = CaptureReader(file)
        assert [each.sent_sum for each, _ in reader] == [word_sum(each.to_bytes()) for each in packets]
    assert not reader.warnings()


def test_a_stream_that_joins_late_by_the_timestamps_is_no_rival(tmp_path):
    """The capture's own times are not real."""
    pictures = 3 * captures.clip()[0]
    first = captures.flow(pictures)
    flows = first, captures.flow(pictures[:30], ssrc=5, start=2.4)
    squeezed = [[(each._replace(arrival=each.arrival / 1000), target) for each, target in flow] for flow in flows]
    squeezed[0].append((first[-1][0]._replace(arrival=0.004), TARGET))
    found, file = read(captures.write(tmp_path / "a.pcap", *squeezed))
    assert {each.payload[8:12] for each in found} == {first[0][0].payload[8:12]}
    assert "only stream 1 was played" in file.warnings()[0]


def test_a_webrtc_capture_with_a_second_track_needs_no_choice():
    found, _ = read(shared("streams/captures/str0m_h265.pcap"))
    assert sum(each.payload[8:12].hex() == "9906179b" for each in found) > 400


@pytest.mark.parametrize("in_rtp", [False, True])
def test_mpeg_ts_is_found_beside_a_stream_that_cannot_be_played(tmp_path, in_rtp):
    muxer = transport.Muxer()
    for at in range(40):
        muxer.tables({1: [(0x100, 0x02, b"")]})
        muxer.pes(0x100, bytes([at]) * 900, at * 3000)
    foreign = [(each, (TARGET[0], 6000)) for each in transport.timed(transport.in_sevens(muxer.packets), 1, in_rtp)]
    video = transport.timed(transport.in_sevens(transport.by_libavformat(h265.clip())), 1, in_rtp)
    assert payloads(read(captures.write(tmp_path / "a", foreign, [(each, TARGET) for each in video]))[0]) == payloads(
        video
    )
    with pytest.raises(InputError, match="MPEG-2 video"):
        read(captures.write(tmp_path / "b", foreign))
