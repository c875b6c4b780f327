"""Mutated input for each of our parsers. Any exception but the parser's own refusal is a fault."""

import contextlib
import io
import itertools
import math
import random
import time

from receiver.pipeline.intake import Intake
from receiver.sandbox.messages import REPLY_BYTES, Reply, Status
from receiver.settings import PipelineSettings, Repair
from receiver.stats import Stats
from tests.support import captures, h264, h265, rtp
from tools.soak import fuzz_sound, recovery, wrappings
from wire import rtcp, sdp
from wire.bits import escape
from wire.capture.reader import CaptureReader
from wire.capture.writer import PcapWriter
from wire.datagram import Datagram, word_sum
from wire.errors import InputError
from wire.h264.parameter_sets import ParameterSets
from wire.h264.sei import recovery_point
from wire.h265 import parameter_sets as h265_sets
from wire.h265 import sei as h265_sei
from wire.h265.references import reference_lists, reference_set
from wire.h265.slice_writer import write_slice_header

_TELLING = (b"\0", b"\xff", b"\0\0\1", b"\0\0\3", b"\xff" * 4, b"\0" * 8, b"\x80", b"\x7c\x85", b"\x78\0", b"\n", b"=")


def mutated(data, chance, reach=None):
    """A few edits, within the first `reach` bytes."""
    edited = bytearray(data)
    for _ in range(chance.choice((1, 1, 1, 2, 3, 8))):
        at = chance.randrange(min(len(edited), reach or len(edited)) + 1)
        kind = chance.randrange(8)
        if kind < 4 and at < len(edited):
            edited[at] ^= 1 << chance.randrange(8)
        elif kind == 4:
            edited[at : at + chance.randrange(4)] = chance.choice(_TELLING)
        elif kind == 5:
            edited[at : at + 4] = chance.randbytes(4)
        elif kind == 6:
            edited[at:at] = edited[chance.randrange(at + 1) : at][:64]
        else:
            del edited[at : at + chance.choice((1, 2, 20, len(edited)))]
    return bytes(edited)


def rtp_packets(chance):
    """Whole streams, so that each packet meets the state that the ones before have left."""
    packs = rtp.fitting(60), rtp.fitting(500), lambda nals: [rtp.aggregate(nals)]
    streams = [
        [packet.but(tagged=tagged).to_bytes() for packet in rtp.send(rtp.clip(kind), pack)]
        for kind, pack, tagged in itertools.product(("slices", "b", "mbaff"), packs, (False, True))
    ]
    while True:
        settings = PipelineSettings(repair=chance.choice(list(Repair)), retransmission=chance.random() < 0.2)
        intake = Intake(settings, Stats(), live=chance.random() < 0.5)
        now = 0.0
        share = chance.choice((0.1, 0.5, 1.0))
        checksum = chance.random() < 0.5
        for sent in itertools.chain(*chance.sample(streams, 3)):
            now += chance.choice((0.0, 0.001, 0.001, 0.03, 0.03, 0.2))
            is_mutated = chance.random() < share
            data = mutated(sent, chance, chance.choice((4, 16, 32, None))) if is_mutated else sent
            for picture in intake.advance(now) + intake.push(Datagram(data, now, word_sum(sent) if checksum else None)):
                assert picture.cadence.rate > 0 and picture.loss.pictures <= picture.loss.at_most
                list(picture.prediction.references())
            if is_mutated:
                yield
        intake.advance(math.inf)


def recovery_packets(chance):
    return recovery.packets(chance, mutated)


def transport_streams(chance):
    return wrappings.transport_streams(chance, mutated)


def bare_annex_b(chance):
    return wrappings.bare_annex_b(chance, mutated)


def capture_wrappings(chance):
    return wrappings.capture_wrappings(chance, mutated)


def _each(seeds, parse, chance, reach=None):
    while True:
        with contextlib.suppress(InputError):
            parse(mutated(chance.choice(seeds), chance, reach))
        yield


def sound_packets(chance):
    return fuzz_sound.rtp_sound(chance, mutated)


def transport_sound(chance):
    return fuzz_sound.transport_sound(chance, mutated)


def rtcp_packets(chance):
    seeds = [
        "81c8000c" + "11" * 48 + "81ca00030000000101046e616d650000",
        "82c9000d" + "22" * 52,
        "81cd0004000000010000000200100005ffffffff",
        "81ce00020000000100000002" + "84ce000400000001000000000000000207000000",
        "82cb00030000000100000002036279" + "65",
    ]
    return _each([bytes.fromhex(seed) for seed in seeds], rtcp.parse, chance)


def sdp_files(chance):
    sets = tuple(rtp.clip().pictures[0][:2])
    seeds = [sdp.write(host, 5004, 96, sets, tagged=True, feedback=True) for host in ("127.0.0.1", "::1", "239.1.1.1")]
    seeds.append(sdp.write("::1", 5004, 96, h265.clip().pictures[0][:3], codec="hevc"))
    return _each([seed.encode() for seed in seeds], sdp.read, chance)


def capture_files(chance):
    file = io.BytesIO()
    writer = PcapWriter(file)
    for datagram in rtp.datagrams(rtp.send(rtp.clip(), rtp.fitting(20))[:3]):
        writer.write(datagram, captures.TARGET)
        writer.write(datagram._replace(source=("2001:db8::1", 4000)), ("2001:db8::2", 5004))
    classic = file.getvalue()

    def block(kind, body):
        length = (12 + len(body) + -len(body) % 4).to_bytes(4, "little")
        return kind.to_bytes(4, "little") + length + body + bytes(-len(body) % 4) + length

    size = classic[32:36]
    packet = block(6, bytes(12) + 2 * size + classic[40 : 40 + int.from_bytes(size, "little")])
    section = block(0x0A0D0D0A, bytes.fromhex("4d3c2b1a01000000") + b"\xff" * 8)
    seeds = [classic, section + block(1, classic[20:24] + bytes.fromhex("00000000 09000100 09000000")) + 3 * packet]
    assert all(list(CaptureReader(io.BufferedReader(io.BytesIO(seed)))) for seed in seeds)
    return _each(seeds, lambda data: list(CaptureReader(io.BufferedReader(io.BytesIO(data)))), chance)


def h264_headers(chance):
    streams = [h264.joined(rtp.clip(kind).pictures[:4]) for kind in rtp.KINDS]
    while True:
        sets = ParameterSets()
        for nal in chance.choice(streams):
            sets.add(nal)
            data = mutated(nal, chance, 32) or b"\1"
            sets.add(data)
            sets.identify(data)
            recovery_point(data)
            yield


def h264_slices(chance):
    from wire.h264.parser import SliceParser  # loads the kernels

    kinds = "slices", "small slices", "b", "pyramid"
    seeds = [each for kind in kinds for each in h264.slices(h264.joined(rtp.clip(kind).pictures[:6]))]
    parser = SliceParser(seeds[0][1].sps)
    while True:
        nal, header = chance.choice(seeds)
        data = nal[:8] + mutated(nal[8:], chance)
        verdict = parser.parse(data, header, complete=chance.random() < 0.8)
        assert 0 <= verdict.count <= parser.mb_count
        if verdict.count:
            parser.cut(chance.randint(1, verdict.count))
        yield


def h265_headers(chance):
    streams = [h264.joined(h265.clip(kind).pictures[:5]) for kind in ("slices", "references", "layers")]
    while True:
        sets = h265_sets.ParameterSets()
        for nal in chance.choice(streams):
            sets.add(nal)
            data = mutated(nal, chance, 48)
            sets.add(data)
            h265_sei.recovery_point(data)
            if header := sets.first_header([data]):
                reference_lists(header, reference_set(header, header.slice_pic_order_cnt_lsb))
                assert sets.header(escape(write_slice_header(header) + b"\x80")).slice_qp == header.slice_qp
            yield


def h265_packets(chance):
    """From a payload to the account of what was lost."""
    packs = h265.fitting(40), lambda nals: [h265.aggregate(nals)]
    streams = [h265.send(h265.clip(kind), pack) for kind in ("slices", "open gop", "layers") for pack in packs]
    while True:
        intake = Intake(PipelineSettings(), Stats(), live=True)
        for sent in chance.choice(streams):
            if chance.random() < 0.2:
                sent = sent.but(payload=mutated(sent.payload, chance, 24))
            for picture in intake.push(rtp.datagrams([sent])[0]) if chance.random() < 0.95 else ():
                assert 0 <= picture.loss.pictures <= picture.loss.at_most
                list(picture.prediction.references())
            yield


def worker_replies(chance):
    def read(data):
        assert Reply.decode(data.ljust(REPLY_BYTES, b"\0")[:REPLY_BYTES]).text.isprintable()

    return _each([Reply(7, status, 1, 0, 5, note=b"why").encode() for status in Status], read, chance, 48)


# Each target's inputs, as a multiple of the number asked for.
TARGETS = {
    rtp_packets: 0.25,
    recovery_packets: 0.25,
    sound_packets: 0.15,
    transport_sound: 0.1,
    rtcp_packets: 0.15,
    sdp_files: 0.1,
    capture_files: 0.1,
    capture_wrappings: 0.02,
    transport_streams: 0.15,
    bare_annex_b: 0.1,
    h264_headers: 0.15,
    h264_slices: 0.15,
    h265_headers: 0.15,
    h265_packets: 0.15,
    worker_replies: 0.1,
}


def fuzz(target, count, seed):
    """Returns the processor time of the slowest input, not counting the first, which sets the target up."""
    steps = target(random.Random(seed))
    slowest = 0.0
    next(steps)
    for _ in range(count):
        started = time.process_time()
        next(steps)
        slowest = max(slowest, time.process_time() - started)
    return slowest


def run(inputs, seed):
    counts = {target: round(share * inputs) for target, share in TARGETS.items()}
    slowest = {target: fuzz(target, count, seed) for target, count in counts.items()}
    return {each.__name__: f"{counts[each]} inputs, the slowest {1000 * slowest[each]:.0f} ms" for each in TARGETS}
