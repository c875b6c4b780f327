"""Packets that come after their picture was shown, in simulated time."""

import contextlib
import math
import random
import select

import pytest

from receiver.pipeline import healing, intake, redo, redo_budget
from receiver.pipeline.core import Core
from receiver.pipeline.taps import Taps
from receiver.sandbox.supervisor import Pace, Supervisor
from receiver.settings import PipelineSettings
from receiver.stats import Stats
from tests.support import rtp

COUNT, SIZE, DELAY = 60, (96, 64), 5


def clip(kind="one slice", x264="keyint=100"):
    return rtp.clip(kind, COUNT, SIZE, x264)


def sent(source):
    return rtp.send(source, rtp.fitting(60))


def delayed(packets, is_late, by=DELAY):
    return sorted((p.but(picture=p.picture + by) if is_late(p) else p for p in packets), key=lambda p: p.picture)


def last_of(packets, picture):
    last = [packet for packet in packets if packet.picture == picture][-1]
    return lambda packet: packet is last


def trusted(played, source):
    """The places of the frames that are marked as exact, which they must be."""
    assert len(played.frames) == len(source.frames)
    places = {f.index for f in played.details if f.state in ("intact", "repaired") and not f.inherits_damage}
    assert all(played.frames[place] == source.frames[place] for place in places)
    return places


def healed(source, harmed, delay=DELAY):
    """The places of the pictures that are decoded when no packet is missing."""
    return {place for at, place in enumerate(source.shown) if not any(0 <= at - each < delay for each in harmed)}


@pytest.mark.parametrize("way", [rtp.play, rtp.play_capture])
@pytest.mark.parametrize("kind", ["one slice", "slices", "b", "pyramid", "refresh", "mbaff", "10-bit"])
def test_frames_are_exact_again_once_the_packets_are_here(kind, way):
    source = clip(kind, "keyint=20" if kind == "refresh" else "keyint=100")
    packets = sent(source)
    is_cut = last_of(packets, 33)
    played = way(delayed(packets, lambda p: p.picture == 13 or is_cut(p)), latency=0)
    assert healed(source, (13, 33)) <= trusted(played, source) < set(range(COUNT))


@pytest.mark.parametrize("late", [[19], [20], [18, 19, 20, 21]], ids=["before", "itself", "all round it"])
@pytest.mark.parametrize("kind", ["slices", "pyramid", "open gop"])
def test_across_a_keyframe(kind, late):
    source = clip(kind, "keyint=20")
    played = rtp.play(delayed(sent(source), lambda p: p.picture in late), latency=0)
    assert healed(source, late) <= trusted(played, source)


def test_a_good_copy_of_a_damaged_packet_heals_too():
    packets = sent(clip())
    hit = next(at for at, packet in enumerate(packets) if packet.picture == 13)
    packets[hit : hit + 1] = packets[hit].but(flips=(400,)), packets[hit].but(picture=13 + DELAY)
    played = rtp.play(sorted(packets, key=lambda p: p.picture), latency=0)
    assert trusted(played, clip()) == healed(clip(), [13])
    assert (played.stats.packets["damaged"], played.stats.packets["lost"]) == (1, 0)


def test_what_has_come_is_used_while_other_packets_are_still_missing():
    """The lost keyframe of a new scene comes; a later picture's last packet never does."""
    other = rtp.clip("one slice", COUNT, SIZE, "keyint=100:qp=45")
    source = other + clip()
    packets = sent(source)
    never = last_of(packets, COUNT + 2)
    packets = [packet for packet in packets if not never(packet)]
    played = rtp.play(delayed(packets, lambda p: p.picture == COUNT), latency=0)
    as_if_on_time = rtp.play(packets, latency=0)
    error = lambda frames: rtp.np.abs(  # noqa: E731
        rtp.np.frombuffer(frames[-1], "u1").astype(int) - rtp.np.frombuffer(source.frames[-1], "u1")
    ).mean()
    never_healed = rtp.play([packet for packet in packets if packet.picture != COUNT], latency=0)
    assert error(played.frames) <= 1.2 * error(as_if_on_time.frames) < error(never_healed.frames) / 2
    assert not trusted(played, source) & set(range(COUNT, 2 * COUNT))


def test_a_frame_that_still_waits_for_its_turn_is_shown_healed():
    source = clip("b")
    anchor = next(at for at in range(10, COUNT) if source.shown[at] > at)
    played = rtp.play(delayed(sent(source), lambda p: p.picture == anchor, by=2), latency=0)
    assert source.shown[anchor] in trusted(played, source)


def test_the_start_of_a_stream_heals():
    packets = sent(clip())
    second_fragment = [packet for packet in packets if packet.is_slice][1]
    played = rtp.play(delayed(packets, lambda p: p is second_fragment), latency=0)
    assert trusted(played, clip()) == healed(clip(), [0])


def test_a_first_sps_that_comes_after_the_second_doubles_no_frame():
    source = clip(x264="keyint=4")
    packets = sent(source)
    played = rtp.play_capture(delayed(packets, lambda p: p is packets[0], by=8), latency=0)
    assert trusted(played, source) == set(range(COUNT))


@pytest.mark.parametrize("heal, delay", [(0, DELAY), (0.2, 10)], ids=["never", "too late"])
def test_beyond_the_time_to_heal_nothing_is_decoded_again(heal, delay):
    played = rtp.play(delayed(sent(clip()), lambda p: p.picture == 13, delay), latency=0, heal=heal)
    assert trusted(played, clip()) == set(range(13)) and not played.stats.redecoded_pictures


def test_where_nothing_comes_late_the_frames_and_the_work_are_as_without_healing():
    packets = rtp.damaged(sent(clip("pyramid")), 1, ber=1e-4, loss=0.03)
    played = rtp.play(packets)
    assert played.frames == rtp.play(packets, heal=0).frames and not played.stats.redecoded_pictures


def test_a_packet_that_is_of_no_use_yet_costs_no_decoding():
    packets = sent(clip())
    fragments = [packet for packet in packets if packet.picture == 0 and packet.is_slice]
    packets = [packet for packet in packets if packet is not fragments[3]]
    played = rtp.play(delayed(packets, lambda p: p is fragments[6]), latency=0)
    assert played.stats.recovery["healed"] == 1 and not played.stats.redecoded_pictures


@pytest.mark.parametrize(
    "module, bound",
    [(healing, "MAX_PACKETS"), (healing, "MAX_PICTURES"), (redo, "MAX_PICTURES"), (redo, "MAX_CHECKPOINTS")],
)
def test_at_each_bound_healing_gives_way_and_the_marks_stay_true(monkeypatch, module, bound):
    monkeypatch.setattr(module, bound, 2 if bound != "MAX_CHECKPOINTS" else 0)
    played = rtp.play(delayed(sent(clip()), lambda p: p.picture == 13), latency=0)
    assert trusted(played, clip()) == set(range(13))


def test_going_back_over_a_settled_loss_does_not_forget_it(monkeypatch):
    """Only the B picture after it tells of it, and a recovery point before it would vouch for all the rest."""
    monkeypatch.setattr(redo, "MAX_CHECKPOINTS", 1)
    source = clip("open gop", "keyint=30:b-pyramid=none")
    recovery_point = source.shown.index(30)
    lost = source.shown.index(33)
    packets = [packet for packet in sent(source) if packet.picture not in (recovery_point - 2, lost)]
    played = rtp.play(delayed(packets, last_of(packets, lost + 6), by=10), latency=0, heal=0.4)
    assert played.stats.redecoded_pictures and not trusted(played, source) & set(range(33, COUNT))


class Live:
    """A live core whose worker answers at once."""

    def __init__(self, packets, **settings):
        self.played, self.settled, self.keyframe_wanted = rtp.Played(), [], set()
        self.stats = self.played.stats = Stats()
        settings = PipelineSettings(latency=0, **settings)
        taps = Taps(on_settled=lambda picture: self.settled.append((self.now, picture)))
        core = Core(settings, self.played.add, self.stats, live=True, taps=taps)
        with contextlib.closing(Supervisor(settings, self.stats, core.tasks, Pace(2, 1e9, True))) as self._supervisor:
            for packet, datagram in zip(packets, rtp.datagrams(packets), strict=True):
                self.now = datagram.arrival
                core.advance(self.now, self.now)
                core.push_all([datagram], self.now)
                self._work()
                if core.frames and core.wants_keyframe:
                    self.keyframe_wanted.add(packet.picture)
            core.advance(math.inf, self.now)
            self._work()
            core.flush()

    def _work(self):
        supervisor = self._supervisor
        supervisor.feed(self.now)
        while supervisor.backlog:
            descriptors = [supervisor.connection.descriptor]
            select.select(descriptors, descriptors * supervisor.connection.wants_to_write, [], 60)
            supervisor.collect(self.now)


@pytest.mark.parametrize("kind", ["one slice", "pyramid"])
def test_the_settled_pictures_are_the_senders_own(patient, kind):
    source, chance = clip(kind), random.Random(1)
    live = Live(delayed(sent(source), lambda p: 0 < p.picture < 50 and chance.random() < 0.2))
    pictures = [picture for _, picture in live.settled]
    assert [[each.data for each in picture.coded.slices] for picture in pictures] == [n[-1:] for n in source.pictures]
    assert all(picture.coded.is_whole and not picture.loss.at_most for picture in pictures)
    assert trusted(live.played, source) >= {COUNT - 1}


@pytest.mark.parametrize("kind", ["slices", "b"])
@pytest.mark.parametrize("left", [1, 3], ids=["before the last packet", "earlier"])
def test_a_link_that_stalls_inside_a_picture_loses_nothing(patient, kind, left, monkeypatch):
    """Silence ends the picture, and then the rest comes, in order and with no gap."""
    monkeypatch.setattr(intake, "IDLE_SECONDS", 0.25)
    source = clip(kind)
    packets = rtp.send(source, rtp.fitting(12))
    first_held = [packet for packet in packets if packet.picture == 10][-left]
    live = Live([p.but(picture=max(p.picture, 25)) if p.seq >= first_held.seq else p for p in packets])
    assert trusted(live.played, source) >= healed(source, [10], delay=1)
    assert len(live.settled) == COUNT and not any(picture.coded.flawed for _, picture in live.settled[1:])


def test_a_picture_is_settled_at_once_unless_a_packet_is_missing(patient):
    live = Live([packet for packet in sent(clip()) if packet.picture != 20], heal=0.5)
    waits = [now - picture.coded.arrival for now, picture in live.settled]
    assert max(waits[3:20] + waits[36:]) < 0.01 and waits[20] == pytest.approx(0.5, abs=0.04)


def test_no_keyframe_is_asked_for_while_the_damage_is_about_to_heal(patient):
    packets = [
        packet for packet in delayed(sent(clip()), lambda p: p.picture == 10) if packet.seq and packet.picture != 30
    ]
    wanted = Live(packets, retransmission=True, heal=0.4).keyframe_wanted
    assert wanted and min(wanted) in range(42, 46)


def test_under_load_healing_is_put_off_and_no_frame_is(patient, monkeypatch):
    monkeypatch.setattr(redo_budget.RedoBudget, "allows", lambda self, pictures, now: now > 25 / 30 - 1e-6)
    live = Live(delayed(sent(clip()), lambda p: p.picture == 13))
    assert trusted(live.played, clip()) == healed(clip(), [13], delay=12)


def test_healing_that_would_stall_the_picture_is_given_up(patient, monkeypatch):
    monkeypatch.setattr(redo_budget, "MAX_STALL_SECONDS", 0)
    live = Live(delayed(sent(clip()), lambda p: p.picture == 13))
    assert trusted(live.played, clip()) == set(range(13)) and live.stats.shed["healing"] == 1


def test_the_budget_comes_back_with_idle_time():
    budget = redo_budget.RedoBudget()
    for _ in range(200):
        budget.spend(0.01, is_redo=True)
    assert not budget.allows(5, now=0.0) and budget.allows(5, now=2.0)
    assert budget.is_too_long(20) and not budget.is_too_long(10)
