import pytest

from receiver.inputs.locations import RtspSource, UdpSource, parse_source
from wire import sdp
from wire.errors import InputError


@pytest.mark.parametrize(
    ("text", "source"),
    [
        ("udp://0.0.0.0:5004", UdpSource("0.0.0.0", 5004)),
        ("RTP://@:5004/", UdpSource("", 5004)),
        ("raw://[::1]:5004", UdpSource("::1", 5004, raw=True)),
        ("udp://192.0.2.1@232.1.1.1:5004", UdpSource("232.1.1.1", 5004, senders=("192.0.2.1",))),
        ("rtsp://cam/a b?c=1", RtspSource("cam", 554, "rtsp://cam/a%20b?c=1")),
        ("rtsp://cam/live@2", RtspSource("cam", 554, "rtsp://cam/live@2")),
        ("rtsp://me:p%40ss@[::1]:8554/x", RtspSource("::1", 8554, "rtsp://[::1]:8554/x", ("me", "p@ss"))),
        ("rtsp://cam:81/user=me&password=p@ss", RtspSource("cam", 81, "rtsp://cam:81/user=me&password=p@ss")),
        ("rtsp://me:pw@cam/x?user=me@work", RtspSource("cam", 554, "rtsp://cam/x?user=me@work", ("me", "pw"))),
        ("rtsp://me:12/b64==@cam/x", RtspSource("cam", 554, "rtsp://cam/x", ("me", "12/b64=="))),
        ("rtsp://me:1/#?@:x@cam/x", RtspSource("cam", 554, "rtsp://cam/x", ("me", "1/#?@:x"))),
    ],
)
def test_urls(text, source):
    assert parse_source(text) == (source, None)


@pytest.mark.parametrize(
    "url", ["rtsp://me:secret@cam/x", "rtsp://cam/x?pw=secret", "rtsp://cam/user=me&password=secret&channel=1"]
)
def test_a_password_is_never_shown(url):
    source, _ = parse_source(url)
    assert "cam" in str(source)
    assert "secret" not in f"{source} {source!r}"


@pytest.mark.parametrize(
    ("text", "named"),
    [
        ("udp://host", "HOST:PORT"),
        ("udp://host:70000", "0 to 65535"),
        ("udp://::1:5004", "brackets"),
        ("udp://a..b:5004", "HOST:PORT"),
        ("udp://host:5004?pkt_size=1", "no options"),
        ("udp://192.0.2.1@192.0.2.2:5004", "--allow"),
        ("rtsp://me:secret@/x", "rtsp://"),
        ("rtsp://me:secret/x", "rtsp://"),
        ("rtsp://cam/x\r\nEvil: secret", "rtsp://"),
        ("srt://me:secret@host:1", "srt:// is not supported"),
        ("no-such-file.pcap", "no-such-file.pcap: No such file"),
        (".", "Is a directory"),
    ],
)
def test_refusals(text, named):
    with pytest.raises(InputError, match=named) as refusal:
        parse_source(text)
    assert "secret" not in str(refusal.value)


def test_an_sdp_file_is_known_by_its_content(tmp_path):
    path = tmp_path / "misnamed.pcap"
    path.write_text(sdp.write("239.1.1.1", 6000, 99))
    source, description = parse_source(str(path))
    assert (str(source), description.payload_types) == ("udp://239.1.1.1:6000", {99})
    path.write_text(sdp.write("0.0.0.0", 0))
    with pytest.raises(InputError, match="names no port"):
        parse_source(str(path))
