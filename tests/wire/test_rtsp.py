import contextlib
import random

import pytest

from wire.errors import MalformedError, UnsupportedError
from wire.rtsp import messages, transport, urls
from wire.rtsp.auth import Login
from wire.rtsp.messages import Interleaved, Message, Parser
from wire.rtsp.requests import Requests

# The example in RFC 7616, 3.9.1
CHALLENGE = (
    'Digest realm="http-auth@example.org", qop="auth, auth-int", algorithm={}, '
    'nonce="7ypf/xlj9XXwfDPEoM4URrv/xwf94BcCAzFZH4GiTo0v", opaque="FQhe/qaU925kfnzjCev0ciny7QMkPqMAFRtzCUYo5tdS"'
)
CLIENT_NONCE = "f2/wE4q74E6zIJEtWaHKaf5wv/H5QzzpXusqGemxURZJ"
MD5, SHA_256 = CHALLENGE.format("MD5"), CHALLENGE.format("SHA-256")


@pytest.mark.parametrize(
    ("headers", "response"),
    [
        ([MD5], "8ca523f5e9506fed4657c9700eebdbec"),
        ([f'Basic realm="a, Digest", {MD5}'], "8ca523f5e9506fed4657c9700eebdbec"),
        (["Basic", MD5, SHA_256], "753927fa0e85d155564e2e272a28d1802ca10daf4496794697cf8db5856cb6c1"),
    ],
)
def test_the_strongest_challenge_is_answered(headers, response):
    login = Login("Mufasa", "Circle of Life", headers)
    assert f'response="{response}"' in login.authorization("GET", "/dir/index.html", CLIENT_NONCE)
    assert "nc=00000002" in login.authorization("GET", "/")


def test_basic_and_unknown_schemes():
    assert (
        Login("Aladdin", "open sesame", ["basic realm=x"]).authorization("", "") == "Basic QWxhZGRpbjpvcGVuIHNlc2FtZQ=="
    )
    with pytest.raises(UnsupportedError):
        Login("a", "b", ["Bearer realm=x"])


TRAFFIC = (
    b"RTSP/1.0 200 OK\r\ncseq: 1\r\nContent-Length: 4\r\n\r\n$abc\r\n"
    + messages.interleave(1, b"\r\n\r\n")
    + b"OPTIONS * RTSP/1.0\nA: b\n c\n\n"
)


@pytest.mark.parametrize("size", [1, 3, 1000])
def test_messages_and_packets_however_they_are_split(size):
    parser = Parser()
    assert [item for at in range(0, len(TRAFFIC), size) for item in parser.feed(TRAFFIC[at : at + size])] == [
        Message(200, (("cseq", "1"), ("content-length", "4")), b"$abc"),
        Interleaved(1, b"\r\n\r\n"),
        Message(None, (("a", "b c"),)),
    ]


@pytest.mark.parametrize(
    ("data", "named"),
    [
        (b"HTTP/1.1 400 No\r\n\r\n", "HTTP"),
        (b"x" * messages.MAX_HEAD_BYTES, "not RTSP"),
        (b"RTSP/1.0 200 OK\r\nContent-Length: 999999999\r\n\r\n", "length"),
    ],
    ids=range(3),
)
def test_refusals(data, named):
    with pytest.raises(MalformedError, match=named):
        list(Parser().feed(data))


def test_damaged_traffic_is_read_or_refused():
    chance, items = random.Random(0), 0
    for _ in range(2000):
        data = bytes(chance.randrange(256) if chance.random() < 0.02 else byte for byte in TRAFFIC)
        with contextlib.suppress(MalformedError):
            items += len(list(Parser().feed(data)))
    assert items > 1000


def frames(count):
    chance = random.Random(1)
    return [Interleaved(0, b"\x80\x60" + seq.to_bytes(6) + b"SSRC" + chance.randbytes(300)) for seq in range(count)]


def read_in_pieces(data, size):
    parser = Parser()
    return [item for at in range(0, len(data), size) for item in parser.feed(data[at : at + size])]


OK = b"RTSP/1.0 200 OK\r\nCSeq: 4\r\n\r\n"


@pytest.mark.parametrize("size", [1, 100, 100_000])
@pytest.mark.parametrize(
    "stray",
    [
        b"\x7f\x11\xc3\x80\x05",
        b"$",
        b"$$$",
        b"$\0\xff\xff",
        b"$\0\xff\xff\x80",
        b"x$\1\2\0\x80",
        b"RTSP/ or not\r\n\r\n",
        random.Random(2).randbytes(3000),
    ],
    ids=range(8),
)
def test_stray_bytes_after_every_frame_cost_nothing(stray, size):
    sent = frames(4)
    data = OK + b"".join(messages.interleave(*frame) + stray for frame in sent) + OK
    reply = Message(200, (("cseq", "4"),))
    assert read_in_pieces(data, size) == [reply, *sent, reply]


def test_a_frame_that_is_cut_short_is_dropped_and_takes_no_other_with_it():
    sent = frames(4)
    parts = [messages.interleave(*frame) for frame in sent]
    parts[1] = parts[1][:100]
    assert read_in_pieces(b"".join(parts), 10_000) == [sent[0], *sent[2:]]


def test_stray_bytes_have_a_limit():
    with pytest.raises(MalformedError, match="no longer RTSP"):
        read_in_pieces(OK + b"x" * 2 * messages.MAX_STRAY_BYTES, 1 << 16)


@pytest.mark.parametrize(
    ("base", "of_session", "control", "url"),
    [
        ("", None, "trackID=1", "rtsp://c/live/trackID=1"),
        ("rtsp://c/a/", "*", "trackID=1", "rtsp://c/a/trackID=1"),
        ("rtsp://c/a?b=1", None, "track1", "rtsp://c/a?b=1/track1"),
        ("rtsp://c/a", None, "*", "rtsp://c/a"),
        ("rtsp://c/a", None, "RTSP://d/v", "RTSP://d/v"),
        ("rtsp://c/a", None, "rtsps://d/v", "rtsps://d/v"),
        ("rtsp://c/a/", "rtsp://c/media/7", "track1", "rtsp://c/media/7/track1"),
        ("rtsp://c/a/", "rtsp://c/media/7", None, "rtsp://c/media/7"),
        ("rtsp://c/a/", "b", "track1", "rtsp://c/a/track1"),
        ("/a/", None, "track1", "rtsp://c/a/track1"),
        ("//d/a/", None, "track1", "rtsp://d/a/track1"),
        ("c/a/", None, "track1", "rtsp://c/a/track1"),
        ("192.0.2.6:8554/", None, "track1", "rtsp://192.0.2.6:8554/track1"),
        ("192.0.2.6/a", None, "track1", "rtsp://192.0.2.6/a/track1"),
        ("cam:554/a", None, "track1", "rtsp://cam:554/a/track1"),
        ("//[", None, "track1", "rtsp://c/live/track1"),
        ("rtsp://c/a", None, "?ctype=video", "rtsp://c/a?ctype=video"),
        ("rtsp://c/", None, "?ctype=video", "rtsp://c/?ctype=video"),
    ],
)
def test_the_likeliest_url_of_a_track(base, of_session, control, url):
    assert urls.Presentation("rtsp://c/live", base, of_session).track_urls(control)[0] == url


@pytest.mark.parametrize(
    ("header", "field", "value"),
    [
        ("RTP/AVP/TCP;unicast", "is_interleaved", True),
        ("RTP/AVP/TCP;ssrc=22;interleaved=5", "channels", (5, 6)),
        ("RTP/AVP;server_port=40000-40001,ssrc=FFFFCCCC", "server_ports", (40000, 40001)),
        ("RTP/AVP;server_port=0-0", "server_ports", None),
        ("RTP/AVP;ssrc=0x6f7c", "ssrcs", {0x6F7C}),
        ("RTP/AVP;ssrc= 1234", "ssrcs", {0x1234, 1234}),
        ("RTP/AVP;ssrc=00000000", "ssrcs", set()),
        ("", "ssrcs", set()),
    ],
)
def test_transports_as_cameras_write_them(header, field, value):
    assert getattr(transport.read(header), field) == value


def test_requests_are_numbered_and_carry_the_login_and_the_session():
    requests = Requests(("me", "secret"))
    (first,) = Parser().feed(requests.build("ANNOUNCE", "rtsp://host/a", body=b"v=0"))
    assert (first.get("cseq"), first.get("authorization"), first.body) == ("1", "", b"v=0")
    challenge = Message(401, (("cseq", "1"), ("www-authenticate", 'Basic realm="x"')))
    assert requests.is_answered_by(challenge) and not requests.is_answered_by(first)
    assert requests.log_in(challenge) and not Requests(None).log_in(challenge)
    requests.join_session(Message(200, (("session", "42;timeout=60"),)))
    (second,) = Parser().feed(requests.build("RECORD", "rtsp://host/a"))
    assert (second.get("cseq"), second.get("session"), second.get("authorization")) == ("2", "42", "Basic bWU6c2VjcmV0")


def test_a_wrong_cseq_answers_but_a_late_or_repeated_reply_does_not():
    def answers(cseq, body=b""):
        return requests.is_answered_by(Message(200, (("cseq", cseq),), body))

    requests = Requests(None)
    requests.build("OPTIONS", "*")
    assert answers("1")
    requests.build("DESCRIBE", "*")
    assert not answers("1")
    assert answers("1", b"v=0")
    requests.build("OPTIONS", "*")
    requests.build("OPTIONS", "*")
    assert not answers("3")
    assert answers("0")
