"""Sound as FFmpeg and GStreamer pack it."""

import re
import subprocess
import wave

import av
import pytest

from tests.support import captures, copies, rtp, sound
from tests.support.peers import program
from tests.support.recording import DAY, receive, receive_file, video_flow
from tests.support.sound import Heard, has_sound
from wire import rtp as rtp_header
from wire.datagram import Datagram

BEEPS = [0.5, 1.5]


@pytest.fixture(scope="module")
def beeps(tmp_path_factory):
    path = tmp_path_factory.mktemp("sound") / "beeps.wav"
    with wave.open(str(path), "wb") as file:
        file.setparams((1, 2, 48_000, 0, "NONE", ""))
        file.writeframes(sound.samples(48_000, 2, BEEPS).tobytes())
    return path


def gstreamer(folder, beeps, elements):
    """Its packets, and an SDP of the caps that it printed."""
    source = f"filesrc location={beeps} ! wavparse ! audioconvert ! audioresample"
    pipeline = f"{source} ! {elements} ! rtpstreampay ! filesink location={folder / 'rtp'}"
    printed = subprocess.run(
        [program("gst-launch-1.0"), "-v", *pipeline.split()], check=True, capture_output=True
    ).stdout
    line = re.search(r"application/x-rtp, .*", printed.decode())[0]
    caps = dict(re.findall(r"([\w-]+)=\(\w+\)([^,]*)", line))
    number, rate = caps["payload"], int(caps["clock-rate"])
    fmtp = ";".join(f"{name}={value}" for name, value in caps.items())
    rtpmap = f"{caps['encoding-name']}/{rate}/{caps.get('encoding-params', 1)}"
    audio = f"m=audio 5006 RTP/AVP {number}\na=rtpmap:{number} {rtpmap}\na=fmtp:{number} {fmtp}\n"
    (folder / "in.sdp").write_text(f"v=0\nm=video 5004 RTP/AVP 96\n{audio}")
    data, packets = (folder / "rtp").read_bytes(), []
    while data:
        end = 2 + int.from_bytes(data[:2])
        packets.append(data[2:end])
        data = data[end:]
    first = rtp_header.parse(packets[0]).timestamp
    times = [rtp_header.ticks_between(first, rtp_header.parse(each).timestamp) / rate for each in packets]
    return [
        (Datagram(each, DAY + time, None, sound.SENDER), sound.TARGET)
        for each, time in zip(packets, times, strict=True)
    ]


@pytest.mark.parametrize(
    "elements",
    [
        "avenc_aac aac-coder=fast ! rtpmp4gpay mtu=100",
        "avenc_aac aac-coder=fast ! rtpmp4apay",
        "audio/x-raw,rate=44100,channels=2 ! avenc_aac aac-coder=fast ! rtpmp4apay mtu=100",
        "opusenc frame-size=60 ! rtpopuspay",
        "alawenc ! rtppcmapay",
    ],
)
def test_gstreamers_payloaders(tmp_path, beeps, elements):
    flows = [video_flow(rtp.send(copies.clip(count=60))), gstreamer(tmp_path, beeps, elements)]
    receive(tmp_path, flows, [tmp_path / "a.mkv"], sdp=str(tmp_path / "in.sdp"))
    heard = Heard(tmp_path / "a.mkv")
    assert heard.beeps == pytest.approx(BEEPS, abs=0.03) and heard.silent_seconds < 0.08


def transport_stream(folder, beeps, options, video="libx264"):
    """The sound starts 0.2 s after the picture."""
    inputs = f"-v error -f lavfi -i testsrc=s=64x48:r=30:d=2.2 -itsoffset 0.2 -i {beeps}"
    outputs = (
        f"-pix_fmt yuv420p -c:v {video} -preset veryfast -x265-params log-level=0 -g 15 {options} {folder / 'in.ts'}"
    )
    subprocess.run([program("ffmpeg"), *inputs.split(), *outputs.split()], check=True)
    return folder / "in.ts"


@pytest.mark.parametrize(
    "options, video, suffix",
    [
        ("-c:a aac -aac_coder fast", "libx264", ".mp4"),
        ("-c:a aac -aac_coder fast -ac 2 -mpegts_flags latm", "libx265", ".mkv"),
        ("-c:a aac -aac_coder fast -mpegts_m2ts_mode 1", "libx264", ".mkv"),
        ("-c:a libopus -output_ts_offset 95441.5", "libx264", ".mp4"),  # the PTS wraps
    ],
)
def test_mpeg_ts_files(tmp_path, beeps, options, video, suffix):
    receive_file(transport_stream(tmp_path, beeps, options, video), [tmp_path / f"a{suffix}"])
    heard = Heard(tmp_path / f"a{suffix}")
    assert heard.beeps == pytest.approx([0.7, 1.7], abs=0.015) and heard.silent_seconds < 0.25


def test_mpeg_ts_in_udp_with_a_loss_and_a_jump_of_its_clock(tmp_path, beeps):
    data = transport_stream(tmp_path, beeps, "-c:a aac -aac_coder fast").read_bytes()
    chunks = [data[at : at + 1316] for at in range(0, len(data), 1316)]
    sent = [(start + 2.2 * at / len(chunks), chunk) for start in (0, 10) for at, chunk in enumerate(chunks)]
    del sent[len(chunks) * 11 // 20]
    flow = [(Datagram(chunk, DAY + time, None, captures.SENDER), captures.TARGET) for time, chunk in sent]
    receive(tmp_path, [flow], [tmp_path / "a.mkv"])
    with av.open(str(tmp_path / "a.mkv")) as container:
        times = [each.time for each in container.decode(video=0)]
    again = next(each for each in times if each > 5) - times[0]
    assert Heard(tmp_path / "a.mkv").beeps == pytest.approx([0.7, 1.7, again + 0.7, again + 1.7], abs=0.015)


def test_mpeg_audio_is_named_once(tmp_path, beeps, caplog):
    receive_file(transport_stream(tmp_path, beeps, "-c:a mp2"), [tmp_path / "a.mkv"])
    assert not has_sound(tmp_path / "a.mkv")
    assert caplog.text.count("sound is left out: the MPEG-TS has MPEG audio") == 1
