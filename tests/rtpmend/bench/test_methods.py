"""`bench compare --methods`."""

import json

import click
import pytest

from rtpmend.cli import running
from rtpmend.cli.bench_compare import compare
from tests.support.peers import ROOT
from tests.support.sending import write_clip
from tests.support.video import moving_clip
from wire.errors import InputError

EXAMPLE = f"{ROOT / 'examples' / 'median_motion.py'}:conceal"
ONE_POINT = "--ber", "", "--burstiness", "", "--loss", "20%", "--recovery", "", "--repair-trials", "0", "--runs", "1"


@pytest.fixture
def run(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(running, "start", lambda: None)
    write_clip(tmp_path / "clip.mkv", moving_clip(10))
    common = "clip.mkv", *ONE_POINT, "--jobs", "1", "--json", "out.json"
    return lambda *arguments: compare.main([*common, *arguments], standalone_mode=False)


@pytest.mark.parametrize("encoding", [("--slice-size", "200"), ("--codec", "h265")], ids=["h264", "h265"])
def test_modes_and_plugins_meet_the_same_damage(run, encoding, tmp_path, capsys):
    (tmp_path / "<b>.py").write_text("def black(picture, *_): return [0 * plane for plane in picture]")
    run(*encoding, "--methods", "auto,sdmcb,auto", "--methods", f"{EXAMPLE},<b>.py:black")
    results = json.loads((tmp_path / "out.json").read_text())
    assert results["methods"] == ["auto", "sdmcb", EXAMPLE, "<b>.py:black"]
    [point] = results["clips"][0]["sweeps"]["loss"]
    psnr = point["psnr"]
    assert psnr["auto"] == psnr["untagged-off"] and psnr[EXAMPLE] > psnr["sdmcb"] > psnr["<b>.py:black"] + 3
    assert point["miscounted_runs"].keys() >= set(results["methods"]) <= point["ssim"].keys()
    assert f"{psnr[EXAMPLE]:.2f} (" in capsys.readouterr().out
    page = (tmp_path / "out.html").read_text()
    assert "Concealment methods" in page and "&lt;b&gt;.py:black" in page and "<b>.py" not in page


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        (["--methods", "auto,sdcmb"], "is it 'sdmcb'"),
        (["--methods", "no_such_module:conceal"], "there is no module no_such_module"),
        (["--methods", EXAMPLE + "_not"], "does not exist"),
        (["--methods", "sdmcb", "--no-sandbox"], "only for a function of your own"),
        (["--methods", "sdmcb", "--loss", ""], "nothing is left to measure"),
        (["--methods", "sdmcb", "--loss", "", "--repair-trials", "1"], "compared on the sweeps"),
    ],
)
def test_a_bad_method_leaves_no_report(run, arguments, cause, tmp_path):
    with pytest.raises((InputError, click.UsageError), match=cause):
        run(*arguments)
    assert [path.name for path in tmp_path.iterdir()] == ["clip.mkv"]
