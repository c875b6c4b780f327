"""Seeded losses in MPEG-TS and in bare Annex B. It counts the runs in which a trusted frame is not bit-exact."""

import random
from collections import Counter

from tests.support import captures, h265, rtp, transport, video
from wire.datagram import Datagram

PICTURES = 5 * rtp.GOP + 2
SECONDS = PICTURES / 30
KINDS = ("one slice", "slices", "pyramid")


def _with_losses(payloads, chance):
    """The first and last pictures are spared, so that the number of frames is certain."""
    payloads = list(payloads)
    for _ in range(chance.randint(1, 3)):
        count = chance.choice((1, 1, 1, 2, 3, 5, 16))
        at = chance.randrange(len(payloads) // 7, len(payloads) * 6 // 7 - count)
        payloads[at : at + count] = [None] * count
    return payloads


def ts_in_rtp(source, chance):
    payloads = transport.in_sevens(transport.by_libavformat(source))
    return transport.timed(_with_losses(payloads, chance), SECONDS, in_rtp=True)


def ts_in_udp(source, chance):
    payloads = transport.cut(b"".join(transport.by_libavformat(source)), chance.choice((1316, 1472)))
    return transport.timed(_with_losses(payloads, chance), SECONDS)


def ts_with_a_wrapped_counter(source, chance):
    packets = transport.by_libavformat(source)
    own = [at for at, each in enumerate(packets) if transport.pid_of(each) == transport.VIDEO_PID]
    count = chance.choice((16, 16, 32, 48))
    at = chance.randrange(len(own) // 7, len(own) * 6 // 7 - count)
    return transport.timed(transport.in_sevens(packets[: own[at]] + packets[own[at + count - 1] + 1 :]), SECONDS)


def annex_b_in_udp(source, chance):
    sent = [
        (at, piece) for at, nals in enumerate(source.pictures) for piece in transport.cut(video.annex_b([nals]), 1460)
    ]
    return [Datagram(each[1], each[0] / 30, None, captures.SENDER) for each in _with_losses(sent, chance) if each]


WRAPPINGS = (ts_in_rtp, ts_in_udp, ts_with_a_wrapped_counter, annex_b_in_udp)


def run(count, seed):
    """`count` runs of each wrapping in each codec. Only the last two can leave a loss without any sign."""
    results = {}
    for wrap in WRAPPINGS:
        for codec in ("H.264", "H.265"):
            found = Counter()
            for index in range(count):
                kind = KINDS[index % len(KINDS)]
                if codec == "H.264":
                    source = rtp.clip(kind, PICTURES, x264="qp=16")
                else:
                    source = h265.clip(kind, PICTURES, (176, 144), "qp=14")
                played = transport.play(wrap(source, random.Random(f"{seed} {index}")), live=bool(index % 2))
                found["trusted frames"] += sum(transport.trusted(played))
                found["runs with a wrong mark"] += bool(transport.lies(played, source))
                found["runs with a wrong count"] += len(played.frames) != PICTURES
            assert not (found["runs with a wrong mark"] and wrap in (ts_in_rtp, ts_in_udp)), (wrap.__name__, codec)
            results[f"{wrap.__name__}, {codec}"] = dict(found)
    return results
