"""Against libavcodec, where it can tell."""

import av
import numpy as np
import pytest

from wire import rtp, sdp
from wire.bits import BitReader, BitWriter
from wire.errors import InputError
from wire.sound import aac, g711, opus
from wire.sound.format import A_LAW, MU_LAW
from wire.sound.payloads import read_type


def decoded(format, packets):
    decoder = av.CodecContext.create(format.codec, "r")
    decoder.sample_rate, decoder.extradata = format.rate, format.config or None
    decoder.options = {"err_detect": "explode"}
    if format.is_g711:
        decoder.layout = "mono"
    return np.concatenate([frame.to_ndarray() for each in packets for frame in decoder.decode(av.Packet(each))], axis=1)


@pytest.mark.parametrize("codec", [A_LAW, MU_LAW])
def test_g711s_table(codec):
    format, codes = g711.sound_format(codec), bytes(range(256))
    assert g711.expand(codec, codes).tolist() == decoded(format, [codes])[0].tolist()
    assert np.abs(decoded(format, [g711.silence(format, 8)])).max() <= 8


@pytest.mark.parametrize("configuration", range(1, 8))
def test_aacs_silence(configuration):
    format = aac.sound_format(44_100, configuration)
    samples = decoded(format, [aac.silence(format).data] * 3)
    assert samples.shape == (format.channels, 3072) and not samples.any()


@pytest.mark.parametrize("length", [120, 240, 480, 960])
def test_opuss_silence(length):
    packet = opus.silence(length + 100).data
    samples = decoded(opus.FORMAT, [packet] * 4)
    assert opus.samples(packet) == length and samples.shape == (2, 4 * length) and np.abs(samples).max() < 1e-6


@pytest.mark.parametrize(
    "given, rate, channels, kept",
    [("1210", 44_100, 2, "1210"), ("140856e500", 16_000, 1, "1408"), ("2b920800", 22_050, 2, "2b920800")],
)
def test_aacs_configuration_is_written_anew(given, rate, channels, kept):
    format = aac.read_config(BitReader(bytes.fromhex(given)))
    assert (format.rate, format.channels, format.config.hex()) == (rate, channels, kept)


def packet(payload, seq=0, marker=True):
    return rtp.RtpPacket(marker, 97, seq, 0, 1, payload)


def unpacked(kind, *packets):
    depacketize = kind.depacketizer()
    return [(frame.data, frame.offset) for each in packets for frame in depacketize(each)]


GENERIC = read_type(97, "mpeg4-generic/16000", {"config": "1408"})


def test_several_interleaved_frames_in_a_packet():
    payload = bytes.fromhex("0020 0010 001a") + b"\1a\2bc"
    assert unpacked(GENERIC, packet(payload)) == [(b"\1a", 0), (b"\2bc", 3072)]


def test_a_frame_that_lost_a_fragment_is_dropped():
    parts = [packet(bytes.fromhex("0010 0030") + data, seq) for seq, data in enumerate([b"\1a", b"bc", b"de"])]
    assert unpacked(GENERIC, *parts) == [(b"\1abcde", 0)]
    assert unpacked(GENERIC, parts[0], parts[2]) == []


def test_a_camera_that_leaves_the_adts_header_on():
    frame = bytes.fromhex("fff16040013ffc") + b"\1a"
    assert unpacked(GENERIC, packet(bytes.fromhex("0010 0048") + frame)) == [(b"\1a", 0)]


def test_latm_with_its_configuration_in_band():
    def element(*fields):
        bits = BitWriter()
        for width, value in fields:
            bits.u(width, value)
        return bits.to_bytes()

    config = (1, 0), (1, 0), (1, 1), (13, 0), (16, 0x1408), (3, 0), (8, 255), (2, 0)
    first, second = element(*config, (8, 2), (16, 0x0161)), element((1, 1), (8, 1), (8, 2))
    kind = read_type(97, "MP4A-LATM/90000", {"cpresent": "1"})
    assert unpacked(kind, packet(first), packet(second, 1)) == [(b"\1a", 0), (b"\2", 0)]
    with pytest.raises(InputError):
        unpacked(kind, packet(second))


@pytest.mark.parametrize(
    "lines, why",
    [
        ("m=audio 1 RTP/AVP 97\na=rtpmap:97 mpeg4-generic/48000\na=fmtp:97 config=F8E62000", "object type 39"),
        ("m=audio 1 RTP/AVP 97\na=rtpmap:97 mpeg4-generic/48000\na=fmtp:97 config=xyz", "not hexadecimal"),
        ("m=audio 1 RTP/AVP 97\na=rtpmap:97 opus/0", "0 Hz"),
        ("m=audio 1 RTP/SAVP 0", "SRTP"),
        ("m=audio 1 RTP/AVP 14", "'MPA'"),
        ("m=audio", "not valid"),
    ],
)
def test_an_sdps_sound_never_spoils_its_video(lines, why):
    description = sdp.read(f"v=0\n{lines}\nm=video 5004 RTP/AVP 96\n".encode())
    assert description.port == 5004 and description.sound is None and why in description.sound_left_out[0]
