import contextlib
import random

import pytest

from receiver.inputs.rtsp.session import control_url
from wire.errors import MalformedError, UnsupportedError
from wire.rtsp import messages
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


@pytest.mark.parametrize(
    ("base", "control", "url"),
    [
        ("rtsp://c/a/", "trackID=1", "rtsp://c/a/trackID=1"),
        ("rtsp://c/a?b=1", "track1", "rtsp://c/a?b=1/track1"),
        ("rtsp://c/a", "*", "rtsp://c/a"),
        ("rtsp://c/a", "RTSP://c/v", "RTSP://c/v"),
    ],
)
def test_control_urls(base, control, url):
    assert control_url(base, control) == url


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
    assert not requests.is_answered_by(challenge)
