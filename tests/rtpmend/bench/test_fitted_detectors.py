"""Ye's detector, and Farrugia and Debono's support vector machine."""

import sys
from dataclasses import replace

import numpy as np
import pytest

from rtpmend.bench.pool import Pool
from rtpmend.bench.thesis import fitted, measures, page, summary, tables
from rtpmend.bench.thesis.excerpts import QCIF, Selection, encode_excerpts
from tests.support.sending import write_clip
from tests.support.video import moving_clip

FLAT = np.full((80, 80), 100, np.uint8)
MIDDLE = np.s_[32:48, 32:48]


@pytest.fixture(scope="module")
def pool():
    return Pool(1, lambda *_: None)


@pytest.fixture(scope="module")
def outcomes(tmp_path_factory, pool):
    folder = tmp_path_factory.mktemp("clips")
    for seed in range(2):
        write_clip(folder / f"clip{seed}.mkv", moving_clip(6, seed=seed))
    excerpts = encode_excerpts(folder, QCIF, Selection(qps=[20], excerpts=2), 0, pool)
    return summary.run(excerpts, [0.0032], 0, pool)


def test_a_bright_macroblock_has_the_measures_that_are_worked_out_by_hand():
    picture = FLAT.copy()
    picture[MIDDLE] = 140
    sobel = 40 * (14 + 2 * 0.75) / 16  # the kernel reaches over its corners
    assert measures.ye(picture)[2, 2, :3] == pytest.approx([40, sobel, sobel])
    # Of its sixteen 4x4 blocks, four have two outer borders, eight have one and four have none.
    small = [20] * 4 + [10] * 8 + [0] * 4
    inner_patterns = 14**2 / 16**2
    assert measures.farrugia_debono(picture, FLAT)[2, 2] == pytest.approx(
        [40, np.mean(small), np.std(small), 0, 0, 40, 0, inner_patterns]
    )
    assert not measures.ye(picture)[0, 0].any()
    assert measures.farrugia_debono(picture, FLAT)[0, 0].tolist() == [0] * 7 + [1]


def test_an_edge_counts_only_against_the_macroblock_in_which_it_breaks_off():
    picture = FLAT.copy()
    picture[:, 40:] = 180
    assert not measures.ye(picture)[..., 3].any()
    assert measures.farrugia_debono(picture, FLAT)[2, 2, 3:5] == pytest.approx([80 / 3, 0])
    picture[32:48, 32:46] = 100
    broken = measures.ye(picture)[..., 3]
    assert np.unravel_index(broken.argmax(), broken.shape) == (2, 2)


def test_both_get_rows_and_curves(outcomes):
    results = summary.summarise(outcomes)
    rows = {name: [row for row in results["detection"] if row["detector"] == name] for name in ("ye", "svm")}
    assert [len(each) for each in rows.values()] == [2, 3]
    assert all(each[-2]["false_alarms"] <= 0.01 < each[-1]["false_alarms"] <= 0.05 for each in rows.values())
    assert rows["svm"][0]["threshold"] == 0 and rows["svm"][0]["detected"] > rows["svm"][0]["false_alarms"]
    assert "SVM (our reading)" in tables.detection_table(results).markdown()
    assert "labelled by PSNR and not by viewers" in page.render(results, outcomes, [])


def test_a_clips_own_labels_have_no_say_in_its_scores(outcomes, pool):
    def mislabelled(each):
        return replace(each, visible=~each.syntax.reached, syntax=each.syntax._replace(reached=~each.visible))

    changed = [mislabelled(each) if each.case.excerpt.clip == "clip0" else each for each in outcomes]
    for before, after in zip(outcomes, fitted.with_fitted_detectors(changed, pool), strict=True):
        is_same = np.array_equal(before.detectors["svm"], after.detectors["svm"])
        assert is_same == (before.case.excerpt.clip == "clip0")


def test_the_machine_is_left_out_with_a_reason(outcomes, pool, caplog, monkeypatch):
    bare = [replace(each, detectors={}) for each in outcomes]
    assert fitted.with_fitted_detectors(bare[:2], pool)[0].detectors.keys() == {"ye"}
    unharmed = [replace(each, visible=np.zeros_like(each.visible)) for each in bare]
    assert fitted.with_fitted_detectors(unharmed, pool)[0].detectors.keys() == {"ye"}
    monkeypatch.setitem(sys.modules, "sklearn", None)
    assert fitted.with_fitted_detectors(bare, pool)[0].detectors.keys() == {"ye"}
    for reason in ("there is only one", "too few macroblocks", "pip install scikit-learn"):
        assert reason in caplog.text
