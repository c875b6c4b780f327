import base64
import contextlib
import dataclasses

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from tests.support import h265
from wire import sdp
from wire.errors import InputError, MalformedError, UnsupportedError

SPS, PPS = bytes.fromhex("6742c00bd902c4ec0440000003004000000f03c50a92"), bytes.fromhex("68cb83cb20")


def b64(data):
    return base64.b64encode(data).decode()


SPROP = f"{b64(SPS)},{b64(PPS)}"
PLAIN = f"""v=0
o=- 0 0 IN IP4 127.0.0.1
s=Camera
c=IN IP4 192.0.2.7
t=0 0
m=video 5004 RTP/AVP 97
a=rtpmap:97 H264/90000
a=fmtp:97 packetization-mode=1; sprop-parameter-sets={SPROP}; profile-level-id=42C00B
"""
EXPECTED = sdp.VideoDescription("192.0.2.7", 5004, frozenset({97}), (SPS, PPS))
AUDIO = "m=audio 5002 RTP/AVP 97\nc=IN IP4 192.0.2.9\na=rtpmap:97 opus/48000/2\na=fmtp:97 stereo=1\n"

SPELLINGS = {
    "plain": PLAIN.encode(),
    "crlf": PLAIN.replace("\n", "\r\n").encode(),
    "cr": PLAIN.replace("\n", "\r").encode(),
    "no final line end": PLAIN.strip().encode(),
    "bom": PLAIN.encode("utf-8-sig"),
    "utf-16": PLAIN.encode("utf-16"),
    "latin-1": PLAIN.replace("Camera", "Caméra").encode("latin-1"),
    "ffmpeg's title": f"SDP:\n{PLAIN}\n".encode(),
    "indented": PLAIN.replace("\n", " \n\n\t").encode(),
    "letter case": PLAIN.replace("m=video", "M=VIDEO").replace("H264", "h264").replace("sprop", "SPROP").encode(),
    "only the essentials": PLAIN[PLAIN.index("c=") :].replace("t=0 0\n", "").encode(),
    "no rtpmap": PLAIN.replace("a=rtpmap:97 H264/90000\n", "").encode(),
    "audio first": PLAIN.replace("m=video", AUDIO + "m=video").encode(),
    "audio last": (PLAIN + AUDIO).encode(),
    "hevc first": PLAIN.replace("m=video", "m=video 6 RTP/AVP 98\na=rtpmap:98 H265/90000\nm=video").encode(),
    "beside vp8": (PLAIN.replace("AVP 97", "AVP 96 97") + "a=rtpmap:96 VP8/90000\n").encode(),
    "ttl and port count": PLAIN.replace("2.7", "2.7/16").replace("5004", "5004/2").encode(),
    "spaces for semicolons": PLAIN.replace("; ", " ").encode(),
    "unpadded, trailing comma": PLAIN.replace(SPROP, SPROP.replace("=", "") + ",").encode(),
    "quoted": PLAIN.replace(SPROP, f'"{SPROP}"').encode(),
    "pps first": PLAIN.replace(SPROP, f"{b64(PPS)}, {b64(SPS)}").encode(),
    "source attribute": PLAIN.replace("; sprop", "\na=ssrc:314159 cname:a\na=ssrc:314159 fmtp:97 sprop").encode(),
    "start codes": PLAIN.replace(SPROP, b64(b"\0\0\0\1" + SPS + b"\0\0\0\1" + PPS)).encode(),
}


@pytest.mark.parametrize("name", SPELLINGS)
def test_every_spelling_reads_the_same(name):
    assert sdp.is_sdp(SPELLINGS[name])
    assert dataclasses.replace(sdp.read(SPELLINGS[name]), sound=None) == EXPECTED


@pytest.mark.parametrize(
    ("sprop", "kept", "warnings"), [("", (), 0), (",", (), 0), ("(null)", (), 1), (f"{b64(SPS)},é!", (SPS,), 1)]
)
def test_broken_parameter_sets_cost_only_themselves(sprop, kept, warnings):
    description = sdp.read(PLAIN.replace(SPROP, sprop).encode())
    assert (description.port, description.parameter_sets, len(description.warnings)) == (5004, kept, warnings)


def test_the_preferred_payload_types_sets_come_last_and_so_hold():
    other = SPS[:3] + b"\x1f" + SPS[4:]
    text = PLAIN.replace("AVP 97", "AVP 97 98") + f"a=rtpmap:98 H264/90000\na=fmtp:98 sprop-parameter-sets={b64(other)}"
    assert sdp.read(text.encode()).parameter_sets == (other, SPS, PPS)


def test_attributes_for_rtsp_rtcp_and_multicast():
    text = PLAIN.replace("t=0 0", "a=control:*\na=source-filter: incl IN IP4 232.0.0.1 192.0.2.1 192.0.2.2")
    found = sdp.read(f"{text}a=control:trackID=1\na=rtcp:6000 IN IP4 192.0.2.7\n".encode())
    assert (found.session_control, found.control, found.rtcp_port) == ("*", "trackID=1", 6000)
    assert found.senders == ("192.0.2.1", "192.0.2.2")


@pytest.mark.parametrize(
    ("text", "kind", "named"),
    [
        (PLAIN.replace("H264", "VP8"), UnsupportedError, "VP8, not H.264 or H.265"),
        (
            PLAIN.replace("H264", "H265").replace("packetization-mode=1", "sprop-max-don-diff=2"),
            UnsupportedError,
            "decoding order",
        ),
        ("m=video 5004 RTP/AVP 32", UnsupportedError, "payload type 32"),
        (PLAIN.replace("RTP/AVP", "RTP/SAVP"), UnsupportedError, "SRTP"),
        (PLAIN.replace("mode=1", "mode=2"), UnsupportedError, "interleaved mode"),
        ("v=0\n" + AUDIO, MalformedError, "no video"),
        (PLAIN.replace("5004", "70000"), MalformedError, "m=video 70000"),
        (PLAIN + " " * sdp.MAX_BYTES, MalformedError, "longer than"),
    ],
    ids=lambda value: value if isinstance(value, str) and len(value) < 20 else "",
)
def test_refusals_name_the_cause(text, kind, named):
    with pytest.raises(kind, match=named):
        sdp.read(text.encode())


@pytest.mark.parametrize(("host", "line"), [("::1", "c=IN IP6 ::1"), ("239.1.2.3", "c=IN IP4 239.1.2.3/1")])
def test_what_is_written_reads_back(host, line):
    text = sdp.write(host, 6000, 100, (SPS, PPS), tagged=True, feedback=True, attributes=["control:a"])
    assert {line, "a=rtcp-fb:100 nack pli"} <= set(text.split("\r\n"))
    assert "profile-level-id=42c00b" in text
    assert sdp.read(text.encode()) == sdp.VideoDescription(host, 6000, frozenset({100}), (SPS, PPS), control="a")


@settings(derandomize=True, deadline=None, max_examples=300)
@given(st.integers(0, len(PLAIN)), st.integers(0, 20), st.binary(max_size=20))
def test_any_edit_is_read_or_refused(at, removed, inserted):
    data = PLAIN.encode()
    with contextlib.suppress(InputError):
        description = sdp.read(data[:at] + inserted + data[at + removed :])
        assert description.port <= 0xFFFF
        assert description.payload_types <= set(range(128))


@pytest.mark.parametrize("name", ["H265", "h265", "HEVC"])
def test_h265_is_read_as_it_was_written(name):
    sets = tuple(h265.clip().pictures[0][:3])
    text = sdp.write("127.0.0.1", 6000, 100, sets[::-1], codec="hevc")
    assert "a=rtpmap:100 H265/90000\r\na=fmtp:100 sprop-vps=QAE" in text
    found = sdp.read(text.replace("H265", name).replace("sprop-vps", "sprop-max-don-diff=0; sprop-vps").encode())
    assert (found.payload_types, found.parameter_sets, found.warnings) == ({100}, sets, ())
