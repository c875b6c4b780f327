"""What RFC 3550, 5761 and 6184 allow a sender, though few senders do it."""

import math

import pytest

from receiver.pipeline.intake import Intake
from receiver.settings import PipelineSettings
from receiver.stats import Stats
from tests.support import rtp
from tests.support.rtp import GOP, aggregate, clip, each_nal, fitting, send

F_BIT = 0x80
SENT = send(clip(), fitting(60))
# The second fragment of a slice, in the middle of a group of pictures.
MID_SLICE = next(at for at, p in enumerate(SENT) if p.picture == 17 and p.payload[:2] == b"\x5c\x01")


def received(packets, **settings):
    intake = Intake(PipelineSettings(**settings), Stats(), live=True)
    pictures = [picture for datagram in rtp.datagrams(packets) for picture in intake.push(datagram)]
    return intake, [picture.coded for picture in pictures + intake.advance(math.inf)]


def changed_from(start, **changes):
    return SENT[:start] + [packet.but(**changes) for packet in SENT[start:]]


def swapped(packets, at):
    return [*packets[: at - 1], packets[at], packets[at - 1], *packets[at + 1 :]]


@pytest.mark.parametrize("picture", [5, GOP - 2, GOP - 1, 3 * GOP + 1])
def test_a_new_payload_type_between_keyframes(picture):
    rtp.plays_exactly([p.but(payload_type=96 + (p.picture >= picture)) for p in SENT], clip())


@pytest.mark.parametrize("change", [{"payload_type": 97}, {"ssrc": 5}], ids=["payload type", "source"])
@pytest.mark.parametrize("reordered", [False, True])
def test_a_change_between_the_fragments_of_a_slice(change, reordered):
    packets = changed_from(MID_SLICE, **change)
    played = rtp.plays_exactly(swapped(packets, MID_SLICE) if reordered else packets, clip())
    assert played.stats.packets["intact"] == len(SENT)


def test_a_source_that_changes_its_ssrc_is_reported_on_afresh():
    packets = changed_from(MID_SLICE, ssrc=5)
    del packets[40]
    assert received(packets)[0].packets.reception()[:4] == (5, SENT[-1].seq, len(SENT) - MID_SLICE, 0)


def test_jitter_is_not_carried_over_to_a_new_source():
    first = [p.but(timestamp=p.timestamp + 9000 * (p.seq % 2)) for p in send(clip(count=GOP))]
    second = [p.but(ssrc=5, picture=p.picture + GOP) for p in send(clip(count=4))]
    assert received(first)[0].packets.reception().jitter > 5000
    assert received(first + second)[0].packets.reception().jitter < 100


def test_a_payload_type_that_the_sdp_does_not_list_is_ignored():
    packets = [p.but(payload_type=96 + (5 <= p.picture < GOP)) for p in SENT]
    assert len(received(packets, payload_types=frozenset({96}))[1]) == len(clip().pictures) - (GOP - 5)


def test_fec_that_looks_like_video_only_takes_up_its_sequence_numbers():
    fec = {"payload": b"\x01\x60" + bytes(range(50)), "payload_type": 117, "marker": False}
    packets = [each for p in SENT for each in [p, *[p.but(**fec)] * 6 * p.marker]]
    assert rtp.plays_exactly(rtp.renumbered(packets), clip()).stats.packets["lost"] == 0


@pytest.mark.parametrize("payload_type", [64, 71, 77, 80, 95])
def test_payload_types_that_would_clash_with_rtcp_on_a_shared_port(payload_type):
    rtp.plays_exactly([p.but(payload_type=payload_type) for p in send(clip())], clip())


@pytest.mark.parametrize("nal_type", [0, 30, 31])
@pytest.mark.parametrize("pack", [fitting(500), fitting(40), lambda nals: [aggregate(nals)]], ids=["one", "FU", "STAP"])
def test_reserved_types_are_ignored_whatever_they_hold(nal_type, pack):
    reserved = bytes([nal_type]) + b"\x55\0\0\1" + clip().pictures[3][1][:60]
    rtp.plays_exactly(send(clip(), lambda nals: pack([*nals[:-1], reserved, nals[-1]])), clip())


def test_the_f_bit_of_an_aggregate_blames_only_the_units_that_have_it():
    def pack(nals):
        return [aggregate([*nals[:-1], bytes([nals[-1][0] | F_BIT]) + nals[-1][1:]], 0x78 | F_BIT)]

    packets = rtp.renumbered([p for p in send(clip()) if not p.picture] + send(clip(), pack)[1:])
    pictures = received(packets)[1]
    assert [[part.data for part in each.slices] for each in pictures] == [nals[-3:] for nals in clip().pictures]
    assert {tuple(bool(part.spans) for part in each.slices) for each in pictures[1:]} == {(False, False, True)}


def test_the_f_bit_of_an_aggregate_blames_all_its_units_if_none_has_it():
    pack = each_nal(lambda nal: [aggregate([nal], 0x78 | F_BIT * (nal == clip().pictures[5][1]))])
    assert [bool(part.spans) for part in received(send(clip(), pack))[1][5].slices] == [False, True, False]


def test_a_second_field_with_its_own_timestamp_and_a_damaged_header_stays_in_its_frame():
    source = rtp.clip_of("streams/conformance/HCAFF1_HHI.264")
    packets, second_fields = [], []
    for picture, nals in enumerate(source.pictures):
        slices = [nal for nal in nals if nal[0] & 0x1F in (1, 5)]
        for field, unit in enumerate([nals[:-1], nals[-1:]] if len(slices) == 2 else [nals]):
            second_fields += [len(packets)] * field
            payloads, timestamp = fitting(500)(unit), rtp.STEP * picture + rtp.STEP // 2 * field
            packets += [rtp.Sent(picture, each, 0, timestamp, each is payloads[-1]) for each in payloads]
    packets = [p.but(flips=(240,) * (at in second_fields[1:])) for at, p in enumerate(rtp.renumbered(packets))]
    assert len(second_fields) > 1 and len(received(packets)[1]) == len(source.pictures)


def test_a_marker_on_filler_data_ends_a_live_picture_at_once():
    packets = send(clip(), lambda nals: [*nals, b"\x0c\xff\xff\x80"])
    intake = Intake(PipelineSettings(), Stats(), live=True)
    ended = [bool(intake.push(datagram)) for datagram in rtp.datagrams(packets)]
    assert all(ends == packet.marker for ends, packet in zip(ended, packets, strict=True) if packet.picture > 3)
    rtp.plays_exactly(packets, clip())
