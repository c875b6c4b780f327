import xml.etree.ElementTree as ET
from pathlib import Path

import numpy as np
import pytest

from receiver.settings import PipelineSettings
from rtpmend.bench import scores, video
from rtpmend.bench.compare import baseline
from rtpmend.bench.report import files
from rtpmend.bench.report.charts import Axis, Chart
from rtpmend.bench.report.table import Table
from rtpmend.bench.thesis import detectors, trial
from rtpmend.bench.thesis.excerpts import Excerpt
from sender.encoder import EncoderSettings
from sender.link.settings import LinkSettings
from tests.support.video import moving_clip, psnr
from wire.errors import InputError
from wire.h264.parameter_sets import ParameterSets


def excerpt(groups="dispersed", seed=0):
    frames = moving_clip(4, seed=seed)
    coded = video.encode(frames, EncoderSettings(qp=24, slice_size=0, slice_groups=groups))
    return Excerpt(f"clip{seed}", 0, 24, groups, [each.nals for each in coded], frames[2])


def test_psnr_agrees_with_its_macroblocks_and_is_capped():
    first, second = map(scores.luma, moving_clip(2))
    assert scores.psnr(first, second) == pytest.approx(psnr(first, second), abs=1e-3)
    assert scores.decibels(scores.block_errors(first, second).mean()) == pytest.approx(scores.psnr(first, second))
    assert scores.psnr(first, first) == 75


def test_ssim_pairs_each_picture_with_its_own_original():
    first, second = map(scores.luma, moving_clip(2))
    same, other, same_again = scores.ssims([first, first, second], [first, second, second])
    assert same == same_again == pytest.approx(1)
    assert 0 < other < 0.99


@pytest.mark.parametrize(("slice_size", "b_pictures", "tagged"), [(None, 0, False), (0, 0, True), (0, 2, False)])
def test_the_baseline_and_the_pipeline_agree_on_a_clean_link(slice_size, b_pictures, tagged):
    coded = video.encode(moving_clip(8), EncoderSettings(qp=16, slice_size=slice_size), b_pictures)
    assert ([each.shown for each in coded] != list(range(8))) == bool(b_pictures)
    packets = video.damage(video.packetize(coded, tagged), LinkSettings(), 0)
    ours = []
    video.play(packets, PipelineSettings(), lambda frame: ours.append(video.i420(frame)))
    assert np.array_equal(baseline.decode(baseline.access_units(coded, packets, False), 8), ours)


def test_the_baseline_keeps_damaged_slices_with_their_headers_restored():
    coded = video.encode(moving_clip(3), EncoderSettings(qp=30, slice_size=0))
    first, [only], last = video.packetize(coded, tagged=False, packet_size=60_000)
    packets = [*first, only._replace(arrived=bytes(13) + only.packet[13:-1] + b"\xff"), *last]
    assert baseline.access_units(coded, packets, True)[1].nals == [coded[1].nals[0][:-1] + b"\xff"]
    dropping = baseline.access_units(coded, packets, False)
    assert [each.shown for each in dropping] == [0, 2]
    frames = baseline.decode(dropping, 3)
    assert np.array_equal(frames[1], frames[0])
    assert not np.array_equal(frames[2], frames[0])


def test_one_slice_is_always_hit_but_never_its_header_byte():
    stream, chosen = excerpt(), set()
    for seed in range(40):
        sent, arrived = trial.Case(stream, 1e-4, seed).damaged_slice()
        assert sent != arrived and sent[0] == arrived[0] and len(sent) == len(arrived)
        chosen.add(sent)
    assert chosen == set(stream.slices)


def test_a_case_comes_out_the_same_alone_and_after_others():
    cases = [
        trial.Case(excerpt(groups, seed), 0.0016, 0) for seed, groups in enumerate(["dispersed", "interleaved"] * 2)
    ]
    together, [alone] = trial.run_trials(cases)[-1], trial.run_trials(cases[-1:])
    for name in trial.RECEIVERS:
        assert np.array_equal(video.i420(together.frames[name]), video.i420(alone.frames[name])), name


def test_syntax_checks_reject_nothing_before_the_damage():
    stream = excerpt()
    sent = stream.slices[0]
    half = len(sent) // 2
    late = detectors.check_syntax(ParameterSets(stream.pictures[0]), sent, sent[:half].ljust(len(sent), b"\0"))
    assert late.in_slice.sum() == 50 and not late.valid
    assert 0 < late.rejected.sum() <= late.reached.sum() < 50
    assert not (late.rejected & ~late.reached).any()


def test_frame_difference_finds_a_wrong_block_but_not_a_fade():
    previous = np.full((64, 64), 100, np.uint8)
    picture = previous + 20
    picture[16:32, 32:48] = 200
    suspicion = detectors.frame_difference(picture, previous)
    assert np.unravel_index(suspicion.argmax(), suspicion.shape) == (1, 2)
    assert suspicion[3, 0] == 0


def test_names_stay_text_in_tables_and_charts():
    name = "<b>a|b\n&"
    table = Table(["clip", "dB"], [[name, "1.00"]])
    assert table.markdown().splitlines()[2] == r"| <b>a\|b & | 1.00 |"
    assert "<b>" not in table.html()
    chart = Chart(name, Axis.of_names(name, [name]), Axis.over(name, [3.0]))
    chart.dots("red", [(0, 3.0)], 2)
    assert name in ET.fromstring(chart.svg()).itertext()


@pytest.mark.parametrize("values", [[0.0], [0.91, 0.987], [23.3, 40.0], [-3, 1200]])
def test_an_axis_spans_its_values(values):
    ticks = Axis.over("", values).ticks
    assert min(ticks) <= min(values) and max(values) <= max(ticks) and 2 <= len(ticks) <= 8


def test_reports_go_beside_each_other_or_get_new_names(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    assert files.json_and_html("x", Path("a/b.1.json"), None) == (Path("a/b.1.json"), Path("a/b.1.html"))
    Path("bench-x.html").write_text("earlier")
    assert files.json_and_html("x", None, None) == (Path("bench-x-2.json"), Path("bench-x-2.html"))
    with pytest.raises(InputError, match="both"):
        files.json_and_html("x", Path("a.html"), None)
