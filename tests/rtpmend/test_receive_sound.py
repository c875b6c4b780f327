"""Live sound, from FFmpeg and through MediaMTX. The film has flashes and beeps, which are compared."""

import contextlib
import itertools
import signal
import socket
import statistics
import subprocess
import time

import av
import pytest

from tests.support import copies, rtp, sound
from tests.support.mediamtx import rtsp_server
from tests.support.peers import program
from tests.support.ports import free_port, is_bound
from tests.support.processes import Process
from tests.support.receiving import Receiver
from tests.support.recording import DAY, video_flow
from tests.support.sound import Heard
from tests.support.waiting import wait_for

RATE = 20
FILM_SECONDS = 40
PAUSE = (4, 6.5)  # seconds of the film
MARK = "lt(mod({}+0.25,0.5),0.09)"  # twice a second


def film(path, codec, pause=(0, 0)):
    """Each picture has its number in its colour. The pause is left out, and the times stay."""
    colour = f"lum='16+200*{MARK.format('T')}':cb='16+mod(N,200)':cr='16+floor(N/200)'"
    picture = f"color=s=32x32:r={RATE}:d={FILM_SECONDS},geq={colour}"
    tone = f"aevalsrc='0.5*sin(2*PI*900*t)*{MARK.format('t')}':s=8000:n=160:d={FILM_SECONDS}"
    kept = f"select='lt(t,{pause[0]})+gte(t,{pause[1]})'"
    inputs = ["-f", "lavfi", "-i", f"{picture},{kept}", "-f", "lavfi", "-i", f"{tone},a{kept}"]
    options = f"-c:v libx264 -qp 4 -bf 0 -g 5 -sc_threshold 0 -pix_fmt yuv420p -fps_mode passthrough -c:a {codec}"
    subprocess.run([program("ffmpeg"), "-v", "error", *inputs, *options.split(), path], check=True)
    return path


def pictures(path):
    """(time in the file, number in the film, whether it is a flash) of as many as can be read yet."""
    found = []
    with contextlib.suppress(av.FFmpegError, OSError, IndexError), av.open(str(path)) as container:
        for frame in container.decode(video=0):
            luma, blue, red = (bytes(plane)[0] for plane in frame.planes)
            found.append((frame.time, blue - 16 + 200 * (red - 16), luma > 128))
    return [(time - found[0][0], number, is_flash) for time, number, is_flash in found]


def split(shown):
    """Where the file's time leaves the film's. Until a keyframe comes, mended pictures have numbers of the old run."""
    leads = [time - number / RATE for time, number, _ in shown]
    cut = next((at for at, lead in enumerate(leads) if lead > leads[0] + 0.5), len(shown))
    return shown[:cut], shown[cut:]


def skew(shown, beeps):
    """The median, since a machine that stalls may cost a peer a mark."""
    flashes = [now[0] for before, now in itertools.pairwise(shown) if now[2] and not before[2]]
    assert len(flashes) >= 2
    return statistics.median(min(abs(beep - flash) for beep in beeps) for flash in flashes)


def ffmpeg(*arguments):
    return Process(program("ffmpeg"), "-v", "error", *arguments)


def publishing(path, url):
    """With no packet held back, since MediaMTX's reports go by their arrival."""
    options = "-c copy -max_interleave_delta 1 -rtsp_transport tcp -f rtsp"
    return ffmpeg("-re", "-i", path, *options.split(), url)


@contextlib.contextmanager
def camera(folder, port, transport, path):
    """The film begins when somebody asks for it. Yields a time before that."""
    rtp_port = free_port()
    settings = f"""
rtpAddress: 127.0.0.1:{rtp_port}
rtcpAddress: 127.0.0.1:{rtp_port + 1}
readTimeout: 90s
paths:
  door: {{runOnDemand: "true", runOnDemandStartTimeout: 90s, runOnDemandCloseAfter: 90s}}
  all_others: {{}}
"""
    with rtsp_server(folder, port, "basic", transport, settings) as server:
        server.expect("runOnDemand command started")
        before = time.monotonic()
        with publishing(path, f"rtsp://127.0.0.1:{port}/door"):
            yield before
            server.popen.kill()
            server.popen.wait()


def test_a_camera_is_recorded_through_a_pause_and_a_restart(tmp_path):
    port, files = free_port(), [tmp_path / "door.mkv", tmp_path / "door.mp4"]
    path = film(tmp_path / "film.nut", "pcm_mulaw", PAUSE)

    def reaches(seconds):
        time.sleep(0.2)  # it decodes all that there is
        return sum(number >= seconds * RATE for _, number, _ in pictures(files[0]))

    with Receiver("-i", f"rtsp://127.0.0.1:{port}/door", "-o", files[0], "-o", files[1], "--http", "off") as receiver:
        with camera(tmp_path, port, "udp, tcp", path) as first_start:
            wait_for(lambda: reaches(PAUSE[1] + 1.5))
        stop = time.monotonic()
        time.sleep(1)  # the camera's downtime
        with camera(tmp_path, port, "tcp", path) as second_start:
            wait_for(lambda: len(split(pictures(files[0]))[1]) > 1.5 * RATE)
            end = time.monotonic()
            receiver.finish(signal.SIGINT)
    for file in files:
        (first, second), heard = split(pictures(file)), Heard(file)
        before = [each for each in first if each[1] < PAUSE[0] * RATE]
        for part in (before, first[len(before) :], second):
            assert skew(part, heard.beeps) < 0.06
        origin = first[0][0] - first[0][1] / RATE
        assert [time - origin for time, _, _ in first] == pytest.approx([n / RATE for _, n, _ in first], abs=0.06)
        assert first[len(before)][1] == PAUSE[1] * RATE
        assert not [beep for beep in heard.beeps if PAUSE[0] < beep - origin < PAUSE[1]]
        assert second[0][0] - first[-1][0] > second_start - stop - 0.2
        assert second[0][0] - origin < end - first_start
        assert heard.is_silent(first[-1][0] + 0.3, second[0][0] - 0.4)


def test_from_an_sdp_to_an_rtsp_copy(tmp_path):
    """FFmpeg sends to two ports, and another FFmpeg records what MediaMTX serves."""
    port, ports, played = free_port(), (free_port(), free_port()), tmp_path / "played.mkv"
    path, url = film(tmp_path / "film.nut", "aac -aac_coder fast"), f"rtsp://127.0.0.1:{port}/mended"

    def sending(*options):
        tracks = [
            ["-map", f"0:{at}", "-c", "copy", *options, "-f", "rtp", f"rtp://127.0.0.1:{each}"]
            for at, each in enumerate(ports)
        ]
        return ffmpeg("-re", "-i", path, *tracks[0], *tracks[1], "-sdp_file", tmp_path / f"{len(options)}.sdp")

    with sending("-t", "0") as describing:
        describing.finish()
    with (
        rtsp_server(tmp_path, port, "basic", "tcp", "readTimeout: 90s\npaths: {all_others: {}}") as server,
        Receiver("-i", tmp_path / "2.sdp", "-o", f"{url}?copy=1", "--http", "off"),
        sending(),
    ):
        server.expect("is publishing")
        quickly = ["-fpsprobesize", "0", "-rtsp_transport", "tcp"]
        with ffmpeg(*quickly, "-i", url, "-c", "copy", "-t", "3.5", played) as player:
            player.finish()
    # How well the two are in step is up to those two peers; `test_sent_sound.py` checks what we give them.
    assert any(later - each == pytest.approx(0.5, abs=0.01) for each, later in itertools.pairwise(Heard(played).beeps))


def test_a_reload_brings_the_sound_and_its_recordings_survive_kill_9(tmp_path):
    ports, files = (free_port(), free_port()), [tmp_path / "a.mp4", tmp_path / "a.mkv"]

    def configure(outputs):
        sdp = sound.sdp(tmp_path, "A-law", *ports)
        (tmp_path / "c.toml").write_text(f"http = 'off'\ninput = '{sdp}'\noutput = {list(map(str, outputs))}")

    def has_beep(path):
        with contextlib.suppress(av.FFmpegError, OSError, ValueError, IndexError, StopIteration):
            return Heard(path).beeps

    def sent():
        """Without end: a group of pictures and a beep at a time."""
        for turn in itertools.count():
            beeps = sound.flow("A-law", 0.4, [0.1], 0.4 * turn, first_timestamp=3200 * turn)
            packets = [
                each.but(
                    picture=each.picture + 12 * turn,
                    seq=each.seq + len(group) * turn,
                    timestamp=each.timestamp + 36_000 * turn,
                )
                for each in group
            ]
            yield sorted(video_flow(packets) + beeps, key=lambda each: each[0].arrival)

    group = rtp.send(copies.clip(count=12))
    configure([])
    with Receiver("--config", tmp_path / "c.toml") as receiver, socket.socket(type=socket.SOCK_DGRAM) as udp:
        assert not is_bound(ports[1])
        configure(files)
        receiver.popen.send_signal(signal.SIGHUP)
        receiver.expect("listening for sound")
        origin = time.monotonic() - DAY
        for flow in itertools.islice(sent(), 200):
            for datagram, target in flow:
                time.sleep(max(origin + datagram.arrival - time.monotonic(), 0))
                udp.sendto(datagram.payload, ("127.0.0.1", ports[target == sound.TARGET]))
            if all(map(has_beep, files)):
                break
    assert all(has_beep(path) and copies.recorded(path) for path in files)
