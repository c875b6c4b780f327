"""A user's own concealment function, in real workers."""

import asyncio
import functools
import json
import os
import subprocess
import sys
import textwrap
import time

import numpy as np
import pytest

import rtpmend
from receiver.daemon import config, plugins
from receiver.pipeline import live
from receiver.pipeline.offline import Pipeline
from receiver.pipeline.taps import Taps
from receiver.sandbox import plugin_watch
from receiver.sandbox.supervisor import Supervisor
from receiver.settings import PipelineSettings
from rtpmend import InputError, MacroblockSource
from tests.support import captures, h265, rtp, video
from tests.support.peers import ROOT, RTPMEND
from tests.support.waiting import PATIENCE
from tools.soak.faults import until
from wire.datagram import Datagram

EXAMPLE = f"{ROOT / 'examples' / 'median_motion.py'}:conceal"
COUNT, HIT = 14, 5
both_codecs = pytest.mark.parametrize("codec", ["h264", "h265"])
# It passes the trial call, and does this to a real picture.
LATER = """
calls = 0
def conceal(picture, reference, suspect, motion):
    global calls
    calls += 1
    if calls > 1:
        {}
    return picture
"""


@functools.cache
def sent(codec):
    if codec == "h264":
        source = rtp.clip("slices", COUNT)
        return source, rtp.send(source)
    source = h265.clip("slices", COUNT, (176, 144))
    return source, h265.send(source)


def spoilt(codec, how):
    """Picture HIT loses its last slice, or all of them, or has a bit flipped in the last."""
    packets = sent(codec)[1]
    last = [packet for packet in packets if packet.picture == HIT][-1]
    if how == "flip":
        return [each.but(flips=(8 * len(each.to_bytes()) - 60,)) if each is last else each for each in packets]
    return [each for each in packets if (each.picture != HIT if how == "picture" else each is not last)]


def capture(folder, codec="h264", how="slice"):
    return captures.write(folder / "in.pcap", [(each, captures.TARGET) for each in rtp.datagrams(spoilt(codec, how))])


def module(folder, text, name="mine"):
    (folder / f"{name}.py").write_text(textwrap.dedent(text))
    return f"{folder / name}.py:conceal"


def true_luma(codec, index):
    return np.frombuffer(sent(codec)[0].frames[index], np.uint8)[: 144 * 176].reshape(144, 176)


def pixels(blocks, size=16):
    return np.kron(blocks, np.ones((size, size), bool))


def printed(caplog):
    return [each.args[1] for each in caplog.records if "printed" in each.msg]


@both_codecs
@pytest.mark.parametrize("how", ["slice", "picture", "flip"])
def test_its_pixels_enter_the_loop_and_the_marks_stay_true(codec, how, tmp_path):
    def white(picture, reference, suspect, motion):
        for plane in (*picture, *reference):
            plane[:] = 255
        suspect[:] = 0
        return picture

    frames = list(rtpmend.frames(capture(tmp_path, codec, how), conceal=white))
    painted = pixels(frames[HIT].macroblocks == MacroblockSource.PLUGIN)
    assert len(frames) == COUNT and painted.any() and painted.all() == (how == "picture")
    assert (frames[HIT].planes[0][painted] == 255).all() and (frames[HIT].planes[0][~painted] < 255).all()
    assert frames[HIT].state == ("lost" if how == "picture" else "concealed")
    assert frames[HIT + 1].inherits_damage and np.median(frames[HIT + 1].planes[0][painted]) > 245
    trusted = [each for each in frames if each.state == "intact" and not each.inherits_damage]
    assert [each.index for each in trusted] == [*range(HIT), *range(rtp.GOP, COUNT)]
    assert all(np.array_equal(each.planes[0], true_luma(codec, each.index)) for each in trusted)


@both_codecs
def test_it_is_given_the_reference_the_map_and_the_motion(codec, tmp_path, caplog):
    before, truth = true_luma(codec, HIT - 1), true_luma(codec, HIT)

    def look(picture, reference, suspect, motion):
        hole = np.kron(suspect, np.ones((16, 16), np.uint8)) == 2
        across, down = np.nan_to_num(motion).repeat(8, 0).repeat(8, 1).transpose(2, 0, 1)
        y, x = np.indices(truth.shape)

        def best_scale(where):
            def error(scale):
                rows = np.rint(y + scale * down).astype(int).clip(0, 143)
                columns = np.rint(x + scale * across).astype(int).clip(0, 175)
                return np.abs(before[rows, columns] - truth.astype(int))[where].mean()

            return min((-1, 0, 1, 2, 4), key=error)

        facts = {
            "shapes": [each.shape for each in (*picture, suspect, motion)],
            "reference": np.array_equal(reference[0], before),
            "filled": np.array_equal(picture[0][hole], before[hole]),
            "missing": int((suspect == 2).sum()),
            "best_scales": [best_scale(~hole), best_scale(hole)],
        }
        print(json.dumps(facts))
        return picture

    frames = list(rtpmend.frames(capture(tmp_path, codec), conceal=look))
    _trial, real = map(json.loads, printed(caplog))
    assert real == {
        "shapes": [[144, 176], [72, 88], [72, 88], [9, 11], [18, 22, 2]],
        "reference": True,
        "filled": True,
        "missing": frames[HIT].concealed_macroblocks,
        "best_scales": [1, 1],
    }


@both_codecs
def test_damaged_macroblocks_that_it_keeps_are_marked_as_damaged(codec, tmp_path):
    def keep_only_damaged(picture, reference, suspect, motion):
        picture[0][np.kron(suspect != 1, np.ones((16, 16), bool))] = 0
        return picture

    frame = list(rtpmend.frames(capture(tmp_path, codec, "flip"), conceal=keep_only_damaged))[HIT]
    kept = frame.macroblocks == MacroblockSource.DAMAGED
    assert kept.any() and frame.planes[0][pixels(kept)].any() and frame.state == "concealed"


@both_codecs
def test_the_example_beats_slice_copy(codec, tmp_path):
    path = capture(tmp_path, codec)
    ours, copied = (list(rtpmend.frames(path, conceal=each))[HIT].planes[0] for each in (EXAMPLE, "slice-copy"))
    assert video.psnr(ours, true_luma(codec, HIT)) > video.psnr(copied, true_luma(codec, HIT)) + 1


def test_the_command_takes_a_module_from_its_configuration_file(tmp_path):
    module(tmp_path, "def conceal(picture, *_): return picture")
    (tmp_path / "c.toml").write_text(f'input = "{capture(tmp_path).name}"\nconceal = "mine:conceal"\nreport = "-"')
    done = subprocess.run([*RTPMEND, "receive", "-c", "c.toml"], cwd=tmp_path, capture_output=True, timeout=600)
    report = json.loads(done.stdout)
    assert report["settings"]["conceal"] == "mine:conceal" and report["totals"]["macroblocks"]["plugin"] > 0


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("def other(): pass", r"mine.py:conceal does not exist: \S+mine.py has no conceal$"),
        ("conceal = 3", "is not a function, but of type int"),
        ("\nimport no_such_library", "cannot be imported: ModuleNotFoundError at mine.py:2: No module named"),
        ("def conceal(:", r"cannot be imported: SyntaxError: .* \(mine.py, line 1\)"),
        ("import os; os.abort()", "cannot be imported: the import crashed its process"),
        ("import rtpmend; next(rtpmend.frames('in.pcap'))", "a plug-in cannot receive video itself"),
        ("def conceal(picture): pass", "raised TypeError: conceal.. takes 1 positional argument but 4 were given"),
        ("def conceal(*_): pass", r"must return the three planes \(Y, Cb, Cr\), but returned None"),
        (LATER.format("return picture[0]"), r"returned one array of shape \(144, 176\)"),
        (LATER.format("return [picture[0]] * 3"), r"Cb as uint8 of shape \(72, 88\), but .* of shape \(144, 176\)"),
        (LATER.format("return [each / 2 for each in picture]"), "Y as uint8 .* but returned float64"),
        (LATER.format("raise ValueError('one\\ntwo ' + 'x' * 200)"), "ValueError at mine.py:7: one two x{200}$"),
        (LATER.format("raise SystemExit"), "raised SystemExit at mine.py:7$"),
        (LATER.format("import wave"), "No module named 'wave' .the sandbox allows no import.* --no-sandbox"),
        ("import ctypes" + LATER.format("ctypes.string_at(0)"), "mine.py:conceal crashed its process"),
    ],
    ids=lambda each: each.strip()[-45:],
)
def test_a_faulty_function_ends_a_file_with_one_line(text, message, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    seen = []
    with pytest.raises(InputError, match=message):
        seen.extend(rtpmend.frames(capture(tmp_path), conceal=module(tmp_path, text)))
    assert len(seen) <= HIT


@pytest.mark.parametrize(
    ("limit", "text", "message"),
    [
        ("IMPORT_SECONDS", "import time; time.sleep(1000)", "the import did not return in 0.2 s"),
        ("CALL_SECONDS", LATER.format("while True: pass"), "mine.py:conceal did not return in 0.2 s"),
    ],
    ids=["import", "call"],
)
def test_a_hang_ends_a_file_too(limit, text, message, tmp_path, monkeypatch):
    monkeypatch.setattr(plugin_watch, limit, 0.2)
    with pytest.raises(InputError, match=message):
        list(rtpmend.frames(capture(tmp_path), conceal=module(tmp_path, text)))


@pytest.mark.parametrize(
    ("given", "message"),
    [
        ({"conceal": "no_such_module:conceal"}, "there is no module no_such_module in"),
        ({"conceal": "absent.py:conceal"}, "there is no file absent.py"),
        ({"conceal": "mine:"}, "must name a function as MODULE:FUNCTION"),
        ({"conceal": "mine"}, "freeze or MODULE:FUNCTION, not 'mine'"),
        ({"conceal": lambda *_, rest=(each for each in ()): rest}, "cannot be sent to the worker"),
        ({"sandbox": False}, "only for a concealment function of your own"),
        ({"sandbox": False, "conceal": EXAMPLE, "source": "udp://127.0.0.1:0"}, "only for a file"),
        ({"sandbox": False, "conceal": EXAMPLE, "source": "-"}, "only for a file"),
    ],
)
def test_what_can_be_refused_at_the_call_is(given, message, tmp_path):
    with pytest.raises(InputError, match=message):
        rtpmend.frames(**{"source": capture(tmp_path)} | given)


def test_a_wrong_name_is_told_even_if_nothing_needs_decoding(tmp_path):
    plugin = plugins.plugin(module(tmp_path, ""), is_live=False, is_sandboxed=True)
    with pytest.raises(InputError, match="does not exist"):
        Pipeline(PipelineSettings(plugin=plugin), print, taps=Taps(needs_pixels=lambda: False))


@pytest.mark.parametrize("kind", ["slices", "10-bit"])
def test_a_format_that_it_cannot_be_given_is_named_once(kind, caplog):
    plugin = plugins.plugin(EXAMPLE, is_live=False, is_sandboxed=True)
    rtp.play_capture(rtp.damaged(rtp.send(rtp.clip(kind, COUNT)), seed=0, loss=0.2), plugin=plugin)
    assert caplog.text.count("is not called") == (kind == "10-bit")


def test_the_way_out_is_refused_for_live_input_from_the_environment_too():
    with pytest.raises(InputError, match="only for a file"):
        config.load({"input": "udp://127.0.0.1:0", "conceal": EXAMPLE}, {"RTPMEND_NO_SANDBOX": "1"})


def test_a_module_cannot_take_the_name_of_one_that_the_worker_has(tmp_path):
    with pytest.raises(InputError, match="has a module random; give yours another name"):
        list(rtpmend.frames(capture(tmp_path), conceal=module(tmp_path, "conceal = print", name="random")))


ATTEMPTS = """
import os, pathlib
from concurrent.futures import ThreadPoolExecutor

HERE = pathlib.Path(__file__).parent
opened = (HERE / "opened").open("wb", buffering=0)
threads = ThreadPoolExecutor(1)

def succeeds(attempt):
    try:
        attempt()
    except (OSError, KeyError):
        return False
    return True

def conceal(picture, *_):
    import colorsys
    attempts = {
        "open": (HERE / "in.pcap").read_bytes,
        "write": lambda: opened.write(b"x"),
        "thread": lambda: threads.submit(os.stat, HERE).result(),
        "environment": lambda: os.environ["A_SECRET"],
    }
    print("can:", *(name for name, each in attempts.items() if succeeds(each)))
    return picture
"""


@pytest.mark.parametrize("sandbox", [True, False])
def test_nothing_that_the_import_opened_or_started_outlasts_the_lock_down(sandbox, tmp_path, caplog, monkeypatch):
    monkeypatch.setenv("A_SECRET", "x")
    assert len(list(rtpmend.frames(capture(tmp_path), conceal=module(tmp_path, ATTEMPTS), sandbox=sandbox))) == COUNT
    everything = "can: open write thread environment"
    assert printed(caplog) == (["can: open write thread", "can:"] if sandbox else [everything, everything])
    assert ("the sandbox is off" in caplog.text) != sandbox


def test_it_is_imported_into_no_other_process(tmp_path, caplog, monkeypatch):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "first").mkdir()
    module(tmp_path / "first", "import os; print(os.getpid())", name="__init__")
    module(tmp_path / "first", "def conceal(picture, *_): return picture", name="inner")
    second = module(tmp_path, "import sys; print('first' in sys.modules); conceal = lambda picture, *_: picture")
    for choice in ("first.inner:conceal", second):
        list(rtpmend.frames(capture(tmp_path), conceal=choice))
    pid, has_leaked = printed(caplog)
    assert int(pid) != os.getpid() and has_leaked == "False" and "first" not in sys.modules


def play_live(choice, codec):
    settings = PipelineSettings(plugin=plugins.plugin(choice, is_live=True, is_sandboxed=True), latency=0, heal=0)
    played = rtp.Played()

    async def run():
        stream = live.LiveStream(settings, played.add)
        try:
            await stream.start()
            for packet in spoilt(codec, "slice"):
                stream.push(Datagram(packet.to_bytes(), time.monotonic()))
            await until(lambda: len(played.frames) >= COUNT - 1)
        finally:
            await stream.close()

    asyncio.run(asyncio.wait_for(run(), 10 * PATIENCE))
    trusted = [each.index for each in played.details if each.state == "intact" and not each.inherits_damage]
    assert len(played.frames) == COUNT and COUNT - 1 in trusted and HIT not in trusted
    assert all(played.frames[index] == sent(codec)[0].frames[index] for index in trusted)
    return played.details[HIT].macroblocks


@both_codecs
def test_live_input_uses_it_and_goes_on_with_auto_if_it_raises(codec, tmp_path, patient, caplog):
    assert MacroblockSource.PLUGIN in play_live(EXAMPLE, codec)
    assert MacroblockSource.PLUGIN not in play_live(module(tmp_path, "def conceal(*_): 1 / 0"), codec)
    assert "on a trial picture, the concealment function" in caplog.text
    assert "ZeroDivisionError at mine.py:1: division by zero; auto conceals that picture" in caplog.text


def test_live_input_gives_up_one_that_hangs(tmp_path, patient, caplog, monkeypatch):
    allowance = Supervisor._allowance

    def short_for_the_plugin_alone(supervisor):
        return 0.2 if supervisor.ready and supervisor._plugin_watch._step else allowance(supervisor)

    monkeypatch.setattr(Supervisor, "_allowance", short_for_the_plugin_alone)
    choice = module(tmp_path, LATER.format("while True: pass"))
    assert MacroblockSource.PLUGIN not in play_live(choice, "h264")
    assert "auto conceals from now on" in caplog.text
    assert caplog.text.count("mine.py:conceal did not return in 0.2") == plugin_watch.MAX_LIVE_RESTARTS


def test_live_input_does_not_start_without_it(tmp_path):
    with pytest.raises(InputError, match="does not exist"):
        next(rtpmend.frames("udp://127.0.0.1:0", conceal=module(tmp_path, "")))
