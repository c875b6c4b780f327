import copy
import json
import re
import subprocess

import pytest

from rtpmend.bench import video
from rtpmend.bench.compare import tables
from rtpmend.bench.compare.baseline import annex_b
from rtpmend.bench.speed import files, live, protecting, recording
from rtpmend.bench.speed.material import Material
from sender.encoder import EncoderSettings
from sender.link.settings import LinkSettings
from sender.source import Source
from tests.support import promises
from tests.support.peers import RTPMEND, program
from tests.support.sending import write_clip
from tests.support.video import moving_clip
from tests.support.web import chromium

ODD_NAME = "a <i>clip & more"


def bench(*arguments, folder):
    command = [*RTPMEND, "bench", *map(str, arguments)]
    return subprocess.run(command, cwd=folder, capture_output=True, text=True, timeout=600)


def succeeds(*arguments, folder):
    done = bench(*arguments, "--json", "out.json", folder=folder)
    assert done.returncode == 0, done.stderr
    return json.loads((folder / "out.json").read_text()), done


@pytest.fixture(scope="module")
def clips(tmp_path_factory):
    folder = tmp_path_factory.mktemp("clips")
    write_clip(folder / f"{ODD_NAME}.mkv", moving_clip(16))
    (folder / "notes.txt").write_text("not video\n")
    return folder


def check_report(path, charts, images):
    assert not re.search(r"https?:", path.read_text())
    with chromium() as browser:
        page = browser.new_page()
        page.goto(path.as_uri())
        assert ODD_NAME in page.inner_text("main")
        assert page.locator("svg.chart").count() == charts
        assert page.evaluate("[...document.images].map(image => image.naturalWidth)") == [176] * images


def test_thesis_encodes_a_users_clips(clips, tmp_path):
    results, done = succeeds("thesis", "--clips", clips, "--excerpts", 2, "--qp", "20,24", "--jobs", 2, folder=tmp_path)
    promises.assert_kept("bench-thesis", promises.fields(results))
    assert "left out" in done.stderr and "notes.txt" in done.stderr
    assert len(results["cases"]) == 2 * 2 * 2 * 4
    for groups in ("dispersed", "interleaved"):
        psnr = results["psnr"][groups]
        assert psnr["no-errors"] > psnr["ceiling"] >= psnr["ceiling-frame"] >= max(psnr["keep"], psnr["slice-copy"])
        assert psnr["ceiling"] + 0.01 >= psnr["sdmcb"] and psnr["auto"] > psnr["slice-copy"]
        # The pipeline's choice is the published method's, made again from its two candidates.
        same = results["variants"][groups]["same"]
        assert psnr["sdmcb"] - psnr["slice-copy"] == pytest.approx(same["sdmcb"], abs=0.1)
        assert f"{psnr['sdmcb']:.2f}" in done.stdout
    assert list(results["by_qp"]) == ["20", "24"] and len(results["by_ber"]) == 4
    assert results["detection"][0]["false_alarms"] < 0.01 < results["detection"][0]["detected"]
    check_report(tmp_path / "out.html", charts=14, images=16)


def write_stream(clips, folder, claimed_first):
    frames = video.read_clip(Source(str(clips / f"{ODD_NAME}.mkv")))[5:9]
    coded = video.encode(frames, EncoderSettings(qp=20, slice_size=0, slice_groups="dispersed"))
    path = folder / f"{ODD_NAME}.f{claimed_first:03}.qp20.dispersed.264"
    path.write_bytes(b"".join(annex_b(each.nals) for each in coded))


def test_thesis_scores_streams_against_the_frame_they_name_and_is_seeded(clips, tmp_path):
    write_stream(clips, tmp_path, 5)
    arguments = "thesis", "--streams", tmp_path, "--clips", clips, "--jobs", 1, "--overwrite"
    first, again = (succeeds(*arguments, "--seed", 1, folder=tmp_path)[0] for _ in range(2))
    assert first["psnr"]["dispersed"]["no-errors"] > 38
    assert first == again


def test_compare_sweeps_and_counts_repairs(clips, tmp_path):
    sweeps = "--ber", "0,1e-4", "--burstiness", "", "--loss", "10%", "--runs", 1, "--slice-size", 200, "--recovery", ""
    results, _ = succeeds(
        "compare", clips / f"{ODD_NAME}.mkv", *sweeps, "--repair-trials", 4, "--jobs", 1, folder=tmp_path
    )
    promises.assert_kept("bench-compare", promises.fields(results))
    [clip] = results["clips"]
    clean, noisy = clip["sweeps"]["ber"]
    assert set(clean["psnr"].values()) == {clip["undamaged"]["psnr"]}
    for measure in ("psnr", "ssim"):
        assert noisy[measure]["tagged-crc"] > noisy[measure]["libavcodec-keep"] < clip["undamaged"][measure]
    assert clip["tag_bytes"] == 12 * clip["packets"]
    rows = {(row["repair"], row["entropy_coding"], row["damage"]): row for row in clip["repairs"]}
    assert rows["crc", "CABAC", "1 bit"]["exact"] == rows["crc", "CAVLC", "1 bit"]["exact"] == 4
    assert rows["search", "CAVLC", "burst"]["exact"] < 4
    check_report(tmp_path / "out.html", charts=4, images=12)


def test_compare_takes_h265(clips, tmp_path):
    sweeps = "--ber", "0", "--burstiness", "", "--loss", "10%", "--runs", 1, "--recovery", "", "--jobs", 1
    results, _ = succeeds("compare", clips / f"{ODD_NAME}.mkv", "--codec", "h265", *sweeps, folder=tmp_path)
    [clip] = results["clips"]
    assert results["encoder"]["codec"] == "hevc"
    assert set(clip["sweeps"]["ber"][0]["psnr"].values()) == {clip["undamaged"]["psnr"]}
    assert clip["sweeps"]["loss"][0]["psnr"]["libavcodec-keep"] < clip["undamaged"]["psnr"]


def test_compare_gives_each_way_over_loss_the_same_bytes(clips, tmp_path):
    skipped = "--ber", "", "--burstiness", "", "--loss", "", "--repair-trials", 0
    link = "--recovery", "4%x2", "--link-bitrate", "700k", "--recovery-seconds", 3, "--runs", 1
    results, done = succeeds("compare", clips / f"{ODD_NAME}.mkv", *skipped, *link, "--jobs", 1, folder=tmp_path)
    ways = results["clips"][0]["recovery"][0]["ways"]
    assert [each["bitrate"] for each in ways.values()] == [pytest.approx(700_000, rel=0.05)] * 5
    assert ways["libavcodec"]["overhead"] == 0 < ways["freeze-nack"]["overhead"] < 0.15 < ways["heal-fec"]["overhead"]
    assert ways["freeze-nack"]["frozen"] > ways["heal-nack"]["frozen"]
    for healing in (ways["heal-nack"], ways["heal-fec"]):
        assert healing["exact"] > ways["conceal"]["exact"]
        assert healing["psnr"] > ways["libavcodec"]["psnr"]
    assert "4% loss in runs of 2" in done.stdout
    other = copy.deepcopy(results["clips"][0])
    other["recovery"][0]["ways"]["libavcodec"]["psnr"] += 2
    [mean] = tables.mean_recovery_tables([results["clips"][0], other])
    assert mean.rows[0][4] == f"{ways['libavcodec']['psnr'] + 1:.2f}"
    assert "freezing until the resend" in (tmp_path / "out.html").read_text()


def test_speed_measures_protect(tmp_path, monkeypatch):
    monkeypatch.setattr(protecting, "FULL_HD", (176, 144))
    material = Material(Source("lavfi:testsrc2"), tmp_path, seconds=1, rounds=1, streams=[], seed=0)
    rows = list(protecting.cost(material))
    assert len(rows) == 2
    for row in rows:
        assert 0 < row.figures["packets_relayed"] <= row.figures["packets_sent"]
        assert row.figures["megabytes"] > 10


def test_speed_measures_a_recording(tmp_path):
    material = Material(Source("lavfi:testsrc2"), tmp_path, seconds=1, rounds=1, streams=[], seed=0)
    cost = recording._ours(material, material.coded((176, 144), 300_000, material.frames), LinkSettings())
    assert 1 < cost.growth < 1.1 and not list(tmp_path.glob("*.mkv"))


def test_speed_counts_what_a_live_daemon_does(clips, tmp_path):
    speed = "speed", clips / f"{ODD_NAME}.mkv", "--rounds", 1
    results, _ = succeeds(*speed, "--only", "streams", "--seconds", 4, "--streams", 2, folder=tmp_path)
    promises.assert_kept("bench-speed-streams", promises.fields(results))
    rows = results["rows"]
    assert 0 < rows["streams_2"]["frames_out"] <= rows["streams_2"]["frames_sent"] == 240
    assert rows["streams_2"]["cores"] > 0 and rows["streams_2"]["megabytes"] > 50


def test_speed_plays_sixty_pictures_a_second_in_both_codecs(tmp_path, monkeypatch):
    monkeypatch.setattr(live, "FULL_HD", (176, 144))
    monkeypatch.setattr(live, "_CAMERA_BITRATES", {(176, 144): {"h264": 300_000, "hevc": 200_000}})
    material = Material(Source("lavfi:testsrc2"), tmp_path, seconds=1, rounds=1, streams=[], seed=0)
    rows = {row.name: row.figures for row in live.sixty_a_second(material)}
    assert set(rows) == {"1080p60_h264", "1080p60_h264_loss", "1080p60_hevc", "1080p60_hevc_loss"}
    assert all(each["frames_out"] <= each["frames_sent"] == 60 and each["libavcodec_ms"] > 0 for each in rows.values())


def test_speed_times_pictures_and_the_start(clips, tmp_path):
    parts = "--only", "latency", "--only", "start"
    results, _ = succeeds("speed", clips / f"{ODD_NAME}.mkv", *parts, "--seconds", 2, "--rounds", 1, folder=tmp_path)
    promises.assert_kept("bench-speed-latency", promises.fields(results))
    rows = results["rows"]
    assert 0 < rows["latency_intact"]["median_ms"] <= rows["latency_intact"]["p99_ms"]
    assert rows["start"]["seconds"] > 0 and not results["frame"]


def test_speed_runs_the_other_decoders_on_the_same_video(tmp_path, monkeypatch):
    for each in files.PEERS.values():
        program(each)
    monkeypatch.setattr(files, "HD", (176, 144))
    monkeypatch.setattr(files, "CASES", {name: files.CASES[name] for name in ("clean",)})
    material = Material(Source("lavfi:testsrc2"), tmp_path, seconds=1, rounds=1, streams=[], seed=0)
    [(_, figures)] = files.frame_times(material)
    assert set(figures["ms"]) == {"libavcodec", "rtpmend", "ffmpeg", "gstreamer"}


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        (["thesis", "--clips", "nowhere"], "does not exist"),
        (["thesis", "--clips", ".", "--streams", ".", "--jobs", "1"], "no stream named like"),
        (["thesis", "--clips", ".", "--size", "100x100"], "multiples of 16"),
        (["thesis", "--clips", ".", "--json", "earlier.json"], "earlier.html exists"),
        (["compare", "--html", "earlier.html"], "earlier.html exists"),
        (["compare", "scene", "earlier.html"], "earlier.html: not a video file"),
        (["compare", "--loss", "1%,lots"], "'lots'"),
        (["compare", "--recovery", "3%x0"], "runs of 3"),
        (["compare", "--profile", "baseline", "--b-pictures", "2"], "no B pictures"),
        (["speed", "--json", "nowhere/speed.json"], "cannot write"),
    ],
)
def test_bad_input_gets_one_line_and_changes_nothing(arguments, cause, tmp_path):
    (tmp_path / "earlier.html").write_text("earlier")
    done = bench(*arguments, folder=tmp_path)
    assert done.returncode and cause in done.stderr.splitlines()[-1] and "Traceback" not in done.stderr
    assert {path.name: path.read_text() for path in tmp_path.iterdir()} == {"earlier.html": "earlier"}
