"""A seeded sweep of encoders and harms: every trusted frame is bit-exact, and there is one for each picture sent.

So that doubt cannot be the cure, the groups of pictures that nothing touched must be trusted.
"""

import collections
import functools
import itertools
import random
from typing import NamedTuple

from receiver.settings import Repair
from tests.support import h265, rtp
from tests.support.rtp import STEP
from wire.codecs import looks_like_h265
from wire.datagram import word_sum

SIZE = (64, 48)
PICTURES = 110
SPARED = 12  # pictures at the end, since nothing shows a loss there
FIRST_TIMESTAMP = 900_000
# The groups are long enough for frame_num, which counts to 16 in most of these, to wrap.
ENCODERS = {
    "one reference": ("one slice", "keyint=32:ref=1"),
    "slices": ("slices", "keyint=37:ref=4:weightp=2"),
    "B": ("b", "keyint=48"),
    "pyramid": ("pyramid", "keyint=32"),
    "strict pyramid": ("pyramid", "keyint=48:bframes=7:b-adapt=1:b-pyramid=strict:direct=temporal"),
    "one B": ("b", "keyint=33:bframes=1:slices=1"),
    "open groups": ("open gop", "keyint=24:bframes=3:ref=3"),
    "open groups of P": ("slices", "keyint=20:open-gop=1:ref=2"),
    "interlaced": ("mbaff", "keyint=34:bframes=2"),
}
H265_ENCODERS = {
    "H.265, one reference": ("one slice", "keyint=32"),
    "H.265, slices": ("slices", "keyint=37:ref=4:weightp=1"),
    "H.265, short count": ("short count", "keyint=48"),
    "H.265, B": ("b", "keyint=48"),
    "H.265, pyramid": ("pyramid", "keyint=32"),
    "H.265, layers": ("layers", "keyint=16"),
    "H.265, leading pictures": ("leading", "keyint=33"),
    "H.265, open groups": ("open gop", "keyint=24"),
    "H.265, open groups of P": ("open gop of P", "keyint=20:ref=2:hash=1"),
}


class Trial(NamedTuple):
    source: rtp.Clip
    packets: list  # as they arrive
    harmed: set  # pictures, in decoding order
    settings: dict | None = None
    is_counted: bool = True
    times: list | None = None  # in steps, for each place in display order


@functools.cache
def _clip(encoder, more=""):
    if encoder in H265_ENCODERS:
        kind, options = H265_ENCODERS[encoder]
        more = ":".join(each for each in more.split(":") if not each.startswith("cabac"))
        return h265.clip(kind, PICTURES, SIZE, f"{options}:{more.replace('qp=33', 'cbqpoffs=6')}")
    kind, options = ENCODERS[encoder]
    return rtp.clip(kind, PICTURES, SIZE, f"{options}:{more}")


def _send(source, chance):
    fitting = h265.fitting if looks_like_h265(source.pictures[0][0]) else rtp.fitting
    return rtp.send(source, fitting(chance.choice((30, 100, 1200))))


def _is_set(payload):
    return h265.is_set(payload) if looks_like_h265(payload) else payload[0] & 0x1F in (7, 8)


def _is_idr(nal):
    return h265.kind_of(nal) in (19, 20) if looks_like_h265(nal) else nal[0] & 0x1F == 5


def _entries(source):
    """The pictures, but for the first, that come with parameter sets."""
    return [at for at, nals in enumerate(source.pictures) if _is_set(nals[0]) and 0 < at < PICTURES - SPARED]


def _losing(source, packets, is_lost, **more):
    fates = [0 < each.picture < PICTURES - SPARED and is_lost(each) for each in packets]
    harmed = {each.picture for each in itertools.compress(packets, fates)}
    return Trial(source, [each for each, lost in zip(packets, fates, strict=True) if not lost], harmed, **more)


def runs_of_loss(encoder, chance):
    packets = _send(_clip(encoder), chance)
    lost = set()
    for start in chance.choices(packets, k=chance.randint(1, 6)):
        lost.update(range(start.seq, start.seq + chance.randint(1, 6)))
    return _losing(_clip(encoder), packets, lambda each: each.seq in lost)


def an_outage(encoder, chance):
    first = chance.randrange(8, 60)
    pictures = range(first, first + chance.choice((15, 16, 17, 32, chance.randint(1, 50))))
    return _losing(_clip(encoder), _send(_clip(encoder), chance), lambda each: each.picture in pictures)


def a_lost_keyframe(encoder, chance):
    source = _clip(encoder)
    keeps_sets = chance.random() < 0.5
    keyframe = chance.choice(_entries(source))
    pictures = range(keyframe - chance.choice((0, 0, 1, 3)), keyframe + chance.choice((1, 1, 2, 4)))
    is_lost = lambda each: each.picture in pictures and (each.is_slice or not keeps_sets)  # noqa: E731
    return _losing(source, _send(source, chance), is_lost)


def changed_sets_lost(encoder, chance):
    """Two encodes that differ only in their quantizer, joined at an IDR picture."""
    first = _clip(encoder, "open-gop=0:cabac=0")
    second = _clip(encoder, "open-gop=0:cabac=0:qp=33")
    source = first + second
    at = PICTURES
    packets = _send(source, chance)
    sets = {each.seq for each in packets if each.picture == at and _is_set(each.payload)}
    lost = chance.choice((sets, {max(sets)}))
    return Trial(source, [each for each in packets if each.seq not in lost], {at})


def a_reconnection(encoder, chance):
    trial = an_outage(encoder, chance)
    moved = [p.but(ssrc=7, seq=p.seq + 9999) if p.picture > min(trial.harmed) else p for p in trial.packets]
    return trial._replace(packets=moved, is_counted=False)


def flips(encoder, chance):
    """Flips that cancel in the UDP checksum are left out, since without the tag nothing can show them."""
    source = _clip(encoder, chance.choice(("", "cabac=0")))
    tagged = chance.random() < 0.4
    packets = [each.but(tagged=tagged) for each in _send(source, chance)]
    harmed = set()
    for at in chance.sample(range(len(packets)), 4):
        sent = packets[at].to_bytes()
        bits = tuple(chance.sample(range(8 * len(sent)), chance.choice((1, 1, 2, 3))))
        cancel = any(
            word_sum(rtp.flipped(sent, some)) == word_sum(sent) for some in (bits, *itertools.combinations(bits, 2))
        )
        if 0 < packets[at].picture < PICTURES - SPARED and not cancel:
            packets[at] = packets[at].but(flips=bits)
            harmed.add(packets[at].picture)
    return Trial(source, packets, harmed, {"repair": chance.choice((Repair.CRC, Repair.SEARCH))})


def a_pause(encoder, chance):
    """A still screen, close to a lost picture."""
    source = _clip(encoder)
    place = chance.randrange(20, 80)
    pause = chance.choice((20, 45, 2000))
    times = [at + pause * (at >= place) for at in range(PICTURES)]
    lost = source.shown.index(place + chance.choice((-3, -2, -1, 0, 2)))
    return _timed(_losing(source, _send(source, chance), lambda each: each.picture == lost), times)


def a_variable_rate(encoder, chance):
    source = _clip(encoder)
    first = chance.randrange(20, 80)
    times = [0, *itertools.accumulate(chance.choice((1, 1, 1, 2, 3)) for _ in range(PICTURES - 1))]
    pictures = range(first, first + chance.choice((1, 1, 2, 3)))
    trial = _timed(_losing(source, _send(source, chance), lambda each: each.picture in pictures), times)
    # Beside a keyframe, or once the order count has wrapped, nothing can then tell how many pictures are missing.
    is_near_keyframe = any(first - 8 <= at <= pictures.stop + 8 for at in _entries(source))
    return trial._replace(is_counted=len(pictures) == 1 and not is_near_keyframe)


def _timed(trial, times):
    source = trial.source
    # A picture cannot leave before all that were decoded ahead of it have been taken.
    leaves = list(itertools.accumulate((times[each] for each in source.shown), max))
    stamp = lambda each: FIRST_TIMESTAMP + STEP * times[source.shown[each.picture]]  # noqa: E731
    packets = [each.but(timestamp=stamp(each), picture=leaves[each.picture]) for each in trial.packets]
    return trial._replace(packets=packets, times=times)


def late_packets(encoder, chance):
    """Of the packets that are lost or damaged, most come again, each after a delay of its own."""
    source = _clip(encoder)
    share = chance.choice((0.01, 0.05, 0.2))
    delay = chance.choice((2, 6, 25))
    packets = []
    harmed = set()
    for each in _send(source, chance):
        if not 0 < each.picture < PICTURES - SPARED or chance.random() > share:
            packets.append(each)
            continue
        harmed.add(each.picture)
        if chance.random() < 0.2:
            packets.append(each.but(flips=(8 * len(each.to_bytes()) - 3,)))
        if chance.random() < 0.9:
            packets.append(each.but(picture=each.picture + chance.randint(1, delay)))
    return Trial(source, sorted(packets, key=lambda each: each.picture), harmed, {"latency": chance.choice((0, 0.1))})


HARMS = (
    runs_of_loss,
    late_packets,
    an_outage,
    a_lost_keyframe,
    changed_sets_lost,
    a_reconnection,
    flips,
    a_pause,
    a_variable_rate,
)


def _unharmed(trial):
    """The places of closed groups of pictures that nothing touched, nor the picture before them."""
    pictures = trial.source.pictures
    starts = [at for at, nals in enumerate(pictures) if any(map(_is_idr, nals))] + [len(pictures)]
    groups = [range(a, b) for a, b in itertools.pairwise(starts) if trial.harmed.isdisjoint(range(a - 1, b))]
    return {trial.source.shown[at] for group in groups for at in group}


def faults(trial):
    """What is wrong, and how many frames were trusted."""
    played = rtp.play(trial.packets, **trial.settings or {})
    frames = trial.source.frames
    places = {FIRST_TIMESTAMP + STEP * time: at for at, time in enumerate(trial.times or range(len(frames)))}
    trusted = {
        places.get(details.rtp_timestamp): pixels
        for details, pixels in zip(played.details, played.frames, strict=True)
        if details.state in ("intact", "repaired") and not details.inherits_damage
    }
    found = []
    if wrong := [place for place, pixels in trusted.items() if place is None or pixels != frames[place]]:
        found.append(f"wrong frames are trusted: {wrong}")
    if doubted := _unharmed(trial) - trusted.keys():
        found.append(f"unharmed frames are not trusted: {sorted(doubted)}")
    if trial.is_counted and len(played.frames) != len(frames):
        found.append(f"{len(played.frames)} frames of {len(frames)}")
    return found, len(trusted)


def trial(harm, encoder, seed):
    return harm(encoder, random.Random(f"{harm.__name__} {encoder} {seed}"))


def run(trials, seed):
    trusted = collections.Counter()
    for index, (encoder, harm) in zip(
        range(trials), itertools.cycle(itertools.product(ENCODERS | H265_ENCODERS, HARMS))
    ):
        found, count = faults(trial(harm, encoder, f"{seed} {index}"))
        assert not found, (harm.__name__, encoder, f"{seed} {index}", found)
        trusted[harm.__name__] += count
    return {"captures": trials, "trusted frames, all exact": trusted.total()}
