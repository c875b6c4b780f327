"""What an RTSP copy sends, as a scripted server keeps it."""

import contextlib
import socket
import threading

import pytest

from receiver.codecs.copying import Bitstream
from receiver.outputs.network.rtsp import RtspDestination
from receiver.outputs.network.sound_sender import SoundSender
from receiver.sound.feed import SoundFeed
from tests.support import captures, copies, rtp, sound
from tests.support.recording import DAY, receive, video_flow
from tests.support.sound import Heard
from tests.support.waiting import wait_for
from wire import rtp as rtp_header
from wire.datagram import Datagram
from wire.rtsp import messages
from wire.sound import opus


class Server:
    def __init__(self, refuses=None):
        self.descriptions, self.packets, self._refuses = [], [], refuses
        self._listener = socket.create_server(("127.0.0.1", 0))
        self.url = f"rtsp://127.0.0.1:{self._listener.getsockname()[1]}/a"
        self._thread = threading.Thread(target=self._serve, daemon=True)
        self._thread.start()

    def _serve(self):
        with contextlib.suppress(OSError):
            while True:
                parser = messages.Parser()
                with self._listener.accept()[0] as connection:
                    while data := connection.recv(1 << 16):
                        for item in parser.feed(data):
                            self._take(connection, item)

    def _take(self, connection, item):
        if isinstance(item, messages.Interleaved):
            self.packets.append(item)
            return
        if item.body:
            self.descriptions.append(item.body.decode())
            self.packets.clear()
        status = 461 if self._refuses and self._refuses in item.get("transport") else 200
        connection.sendall(f"RTSP/1.0 {status} -\r\nCSeq: {item.get('cseq')}\r\nSession: 1\r\n\r\n".encode())

    def close(self):
        """After the client has, so that all it sent is read."""
        self._listener.shutdown(socket.SHUT_RDWR)
        self._listener.close()
        self._thread.join()


def as_capture(packets):
    """The sound comes 0.3 s after its picture, so only the reports can put it in step."""
    first = rtp_header.parse(packets[0].payload).timestamp
    time = 0.0
    for channel, payload in ((each.channel, each.payload) for each in packets):
        if channel == 0:
            time = rtp_header.ticks_between(first, rtp_header.parse(payload).timestamp) / 90_000
        arrival = DAY + time + 0.3 * (channel == 2)
        yield Datagram(payload, arrival, None, captures.SENDER), (captures.TARGET[0], 5004 + channel)


@pytest.mark.parametrize("name", ["A-law", "AAC", "Opus"])
def test_its_sdp_packets_and_reports_give_the_same_sound_in_step(tmp_path, name):
    flows = [video_flow(rtp.send(copies.clip(count=36))), sound.flow(name, 1.2, [0.9], delay=0.1), sound.reports()]
    with contextlib.closing(Server()) as server:
        receive(tmp_path, flows, [f"{server.url}?copy=1"], sdp=sound.sdp(tmp_path, name))
    # A capture's sound is known only once its packets have come, so the stream is announced again at a keyframe.
    skipped = 36 - sum(each.channel == 0 and each.payload[1] > 127 for each in server.packets)
    (tmp_path / "announced.sdp").write_text(server.descriptions[-1])
    receive(tmp_path, [list(as_capture(server.packets))], [tmp_path / "a.mkv"], sdp=str(tmp_path / "announced.sdp"))
    heard = Heard(tmp_path / "a.mkv")
    assert heard.beeps == pytest.approx([0.9 - skipped / 30], abs=0.03)
    assert b"".join(sound.stored(name, 1.2, [0.9])[44:50]) in b"".join(heard.packets)


def test_a_server_that_refuses_the_sound_gets_the_video(caplog, monkeypatch):
    monkeypatch.setattr("receiver.outputs.network.rtsp.MIN_RETRY_SECONDS", 0)
    feed = SoundFeed()
    feed.expect([opus.FORMAT])
    nals = copies.clip().pictures[0]
    keyframe = Bitstream(codec="h264", parameter_sets=tuple(nals[:2]), nals=tuple(nals[2:]))
    with contextlib.closing(Server(refuses="interleaved=2")) as server:
        with contextlib.closing(RtspDestination(server.url, SoundSender(feed))) as destination:
            destination.connect()
            with pytest.raises(ConnectionError):
                destination.send(keyframe, 0, 0)
            destination.connect()
            destination.send(keyframe, 0, 0)
        wait_for(lambda: server.packets)
    assert ["m=audio" in each for each in server.descriptions] == [True, False]
    assert caplog.text.count("sound is left out") == 1
