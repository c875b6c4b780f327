import gzip
import io
import random
import subprocess

import pytest

from receiver.inputs import media_file
from receiver.inputs.locations import FileSource
from receiver.inputs.media_file import MediaFile, annex_b_nals
from receiver.inputs.sniff import FileKind, sniff
from tests.support import video
from tests.support.captures import clip
from tests.support.peers import program, shared
from wire.errors import InputError


@pytest.mark.parametrize("chunk", [1, 2, 3, 7, 1000])
def test_nal_units_are_whole_wherever_a_read_ends(monkeypatch, chunk):
    monkeypatch.setattr(media_file, "HEAD_BYTES", chunk)
    pictures = clip()[0][:4]
    assert list(annex_b_nals(io.BytesIO(video.annex_b(pictures)))) == [nal for nals in pictures for nal in nals]


def test_an_endless_nal_unit_is_refused(monkeypatch):
    monkeypatch.setattr(media_file, "MAX_NAL_BYTES", 1 << 20)
    with pytest.raises(InputError, match="limit of 1 MiB"):
        list(annex_b_nals(io.BytesIO(b"\0\0\1\x65" + b"x" * (2 << 20))))


def test_a_stream_cut_anywhere_is_still_annex_b():
    data = video.annex_b(clip()[0])
    assert {sniff(data[cut:]) for cut in (0, 1, 5, 900, 4001)} == {FileKind.ANNEX_B}


def test_every_conformance_stream_is_annex_b():
    paths = [path for path in shared("streams/conformance").iterdir() if path.suffix != ".md5"]
    assert {sniff(path.read_bytes()[:100_000]) for path in paths} == {FileKind.ANNEX_B}


def test_other_formats_are_named(tmp_path):
    names = {"mp4": "MP4.*ffmpeg -i", "mkv": "Matroska", "y4m": "uncompressed"}
    names |= {"flv": "FLV", "avi": "AVI", "m2v": "not a pcap", "wav": "not a pcap"}
    command = [program("ffmpeg"), "-v", "error", "-f", "lavfi", "-i", "testsrc=64x64:d=0.2,format=yuv420p"]
    command += ["-f", "lavfi", "-i", "sine=d=0.2", *(f"a.{suffix}" for suffix in names)]
    subprocess.run(command, cwd=tmp_path, check=True, capture_output=True)
    for suffix, named in names.items():
        with pytest.raises(InputError, match=named):
            MediaFile(FileSource(str((tmp_path / f"a.{suffix}").rename(tmp_path / "a.264"))))


@pytest.mark.parametrize(
    ("data", "named"),
    [
        (b"", "is empty"),
        (b"hello\n", "not a pcap"),
        (bytes(5000), "not a pcap"),
        (random.Random(0).randbytes(300_000), "not a pcap"),
        (gzip.compress(b"hello"), "not a pcap"),
        (b"\x1f\x8b broken", "cannot read"),
    ],
    ids=range(6),
)
def test_what_is_not_video_is_refused(tmp_path, data, named):
    (tmp_path / "a.pcap").write_bytes(data)
    with pytest.raises(InputError, match=named):
        MediaFile(FileSource(str(tmp_path / "a.pcap")))
