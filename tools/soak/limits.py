"""Input beyond each stated limit, given to the command under a cap on memory and processor time."""

import resource
import subprocess
import tempfile
import time
from pathlib import Path

from tests.support import captures, rtp, video
from tests.support.peers import RTPMEND
from wire.bits import BitWriter
from wire.h264.nal import escape

MEMORY_CAP = 1 << 30
SECONDS_CAP = 60


def sps_of_size(columns, rows):
    writer = BitWriter()
    writer.u(32, 0x6742003E)  # Baseline, level 6.2
    for value in (0, 0, 2, 1):  # its id, log2_max_frame_num_minus4, pic_order_cnt_type, max_num_ref_frames
        writer.ue(value)
    writer.u(1, 0)
    writer.ue(columns - 1)
    writer.ue(rows - 1)
    writer.u(4, 0b1100)
    writer.trailing_bits()
    return escape(writer.to_bytes())


def _written(path, data):
    path.write_bytes(data)
    return path


def _capture(path, packets):
    return captures.write(path, [(each, captures.TARGET) for each in rtp.datagrams(rtp.renumbered(packets), False)])


def picture_size(path):
    pictures = [[sps_of_size(1024, 1024), *rtp.clip("one slice").pictures[0][1:]]]
    return "--input", _capture(path, rtp.send(rtp.Clip(pictures * 3, [0, 1, 2], [])))


def nal_unit_in_a_file(path):
    return "--input", _written(path, video.annex_b(rtp.clip().pictures[:1]) + b"\x55" * (65 << 20))


def _amid_a_clip(path, payloads):
    packets = rtp.send(rtp.clip(), lambda nals: nals)
    at = next(at for at, packet in enumerate(packets) if packet.picture == 25)
    extra = [packets[at].but(payload=payload) for payload in payloads(packets[at].payload)]
    return "--input", _capture(path, packets[:at] + extra + packets[at + 1 :])


def bytes_in_a_picture(path):
    return _amid_a_clip(path, lambda nal: rtp.fragments(nal + b"\x55" * (40 << 20), 60_000))


def damaged_fragments(path):
    flagged = lambda nal: (bytes([each[0] | 0x80]) + each[1:] for each in rtp.fragments(nal * 200, 1))  # noqa: E731
    return _amid_a_clip(path, flagged)


def damaged_slices(path):
    return _amid_a_clip(path, lambda nal: [nal, *[b"\xc1" + nal[1:12]] * 5000])


def capture_record(path):
    header = _capture(path, []).read_bytes()
    return "--input", _written(path, header + bytes(8) + b"\xff\xff\xff\x7f" * 2 + bytes(100))


def sdp_size(path):
    return "--input", _written(path, b"v=0\r\n" + b"a=x\r\n" * 100_000)


def configuration_size(path):
    return "--check", "--config", _written(path, b"# more\n" * 200_000)


def streams(path):
    tables = (f"[streams.s{number}]\ninput = 'udp://127.0.0.1:{20_000 + 2 * number}'\n" for number in range(65))
    return "--check", "--config", _written(path, "".join(tables).encode())


# What the last line must say. Where it counts frames, the excess is dropped and the stream goes on.
CASES = {
    picture_size: "16384x16384",
    nal_unit_in_a_file: "64 MiB",
    bytes_in_a_picture: "38 frames",
    damaged_fragments: "38 frames",
    damaged_slices: "38 frames",
    capture_record: "record",
    sdp_size: "SDP",
    configuration_size: "MiB",
    streams: "64",
}


def _cap():
    resource.setrlimit(resource.RLIMIT_DATA, (MEMORY_CAP, MEMORY_CAP))
    resource.setrlimit(resource.RLIMIT_CPU, (SECONDS_CAP, SECONDS_CAP))


def attempt(case):
    """The last line of standard error, and the seconds that it took."""
    with tempfile.TemporaryDirectory() as folder:
        command = [*RTPMEND, "receive", *map(str, case(Path(folder, "input")))]
        started = time.monotonic()
        done = subprocess.run(command, capture_output=True, text=True, preexec_fn=_cap, timeout=10 * SECONDS_CAP)
        last = done.stderr.strip().splitlines()[-1].replace(folder + "/", "")
    assert CASES[case] in last and "Traceback" not in done.stderr and "worker" not in done.stderr, done.stderr
    assert (done.returncode == 0) == ("frames" in CASES[case]), done.stderr
    return last, time.monotonic() - started


def run():
    return {case.__name__: "{1:.1f} s: {0}".format(*attempt(case)) for case in CASES}
