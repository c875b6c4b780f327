from itertools import pairwise

import pytest

from receiver.packets.feedback import Feedback, FeedbackKind
from receiver.packets.resends import MAX_NACKS
from receiver.stats import Reception
from wire import rtcp, rtp
from wire.datagram import Datagram, word_sum

SSRC, SENDER, SENDERS_NEXT_PORT = 77, ("127.0.0.1", 4000), ("127.0.0.1", 4001)


class Stream:
    def __init__(self):
        self.counts, self.gaps, self.wants_keyframe = Reception(SSRC, 1099, 100, 25, 9), [], False

    def reception(self):
        return self.counts

    def take_resend_requests(self, now):
        due, self.gaps = self.gaps, []
        return due


def media(now, ssrc=SSRC, source=SENDER, seq=500):
    return Datagram(rtp.build(False, 96, seq, 0, ssrc, b"\x41a"), now, source=source)


def report(now, ssrc=SSRC):
    return Datagram(rtcp.build(rtcp.SenderReport(ssrc, 0xAAAA_1111_2222_BBBB, 0, 0, 0)), now, None, SENDERS_NEXT_PORT)


def started(*kinds):
    stream = Stream()
    feedback = Feedback(stream, kinds)
    feedback.receive(media(0))
    return stream, feedback


def run(feedback, kind, start, end):
    """When each message of that kind was sent, while media keeps coming."""
    found = []
    for step in range(round(start * 200), round(end * 200)):
        feedback.receive(media(step / 200))
        if outgoing := feedback.poll(step / 200):
            messages = rtcp.parse(outgoing.payload)
            assert [type(message) for message in messages[:2]] == [rtcp.ReceiverReport, rtcp.SourceDescription]
            found += [(step / 200, message) for message in messages if isinstance(message, kind)]
    return found


def test_the_default_sends_nothing():
    stream, feedback = started()
    stream.gaps, stream.wants_keyframe = [4], True
    assert run(feedback, object, 0, 3) == []
    assert feedback.goodbye(3) is None


def test_reports_alone_ask_for_nothing():
    stream, feedback = started(FeedbackKind.REPORTS)
    stream.gaps, stream.wants_keyframe = [4], True
    assert run(feedback, rtcp.Nack | rtcp.PictureLoss, 0, 2) == []
    times = [time for time, _ in run(feedback, rtcp.ReceiverReport, 2, 20)]
    assert len(times) > 10
    assert all(0.49 < later - earlier < 1.51 for earlier, later in pairwise(times))


def test_a_report_holds_the_counts_and_answers_the_senders():
    stream, feedback = started(FeedbackKind.REPORTS)
    first = feedback.poll(0)
    assert rtcp.parse(first.payload)[0].blocks == (rtcp.ReportBlock(SSRC, 64, 25, 1099, 9),)
    assert first[1:] == (SENDER, False)

    stream.counts = Reception(SSRC, 1299, 300, 125, 4)
    feedback.receive(report(1.5), on_rtcp_port=True)
    second = feedback.poll(2)
    assert rtcp.parse(second.payload)[0].blocks == (rtcp.ReportBlock(SSRC, 128, 125, 1299, 4, 0x1111_2222, 32_768),)
    assert second[1:] == (SENDERS_NEXT_PORT, True)


def test_strangers_and_damaged_reports_do_not_redirect_it():
    _, feedback = started(FeedbackKind.REPORTS)
    feedback.receive(media(0, ssrc=5, source=("127.0.0.2", 1)))
    feedback.receive(report(0, ssrc=5))
    feedback.receive(report(0)._replace(sent_sum=word_sum(report(0).payload) + 1))
    feedback.receive(Datagram(b"\x80\xc8\xff\xff", 0))
    assert feedback.poll(0).target == SENDER


def test_packets_are_asked_for_as_soon_as_they_are_due():
    stream, feedback = started(FeedbackKind.NACK)
    feedback.poll(0)
    stream.gaps = [65_535, 0]
    assert [(time, nack.seqs) for time, nack in run(feedback, rtcp.Nack, 0.1, 1)] == [(0.1, (65_535, 0))]
    assert feedback.sent[FeedbackKind.NACK] == 2


def test_the_longest_request_fits_one_datagram():
    stream, feedback = started(FeedbackKind.NACK)
    stream.gaps = list(range(0, 20 * MAX_NACKS, 20))
    outgoing = feedback.poll(0)
    assert len(rtcp.parse(outgoing.payload)[2].seqs) == MAX_NACKS
    assert len(outgoing.payload) < 1200


def test_keyframe_requests_back_off_until_one_helps():
    stream, feedback = started(FeedbackKind.PLI)
    assert run(feedback, rtcp.PictureLoss, 0, 1) == []
    stream.wants_keyframe = True
    assert [time for time, _ in run(feedback, rtcp.PictureLoss, 1, 13)] == [1, 1.5, 2.5, 4.5, 8.5, 12.5]
    stream.wants_keyframe = False
    run(feedback, rtcp.PictureLoss, 13, 14)
    stream.wants_keyframe = True
    assert [time for time, _ in run(feedback, rtcp.PictureLoss, 14, 15)] == [14, 14.5]


@pytest.mark.parametrize("said_goodbye", [False, True])
def test_a_source_that_has_left_is_sent_nothing(said_goodbye):
    _, feedback = started(FeedbackKind.REPORTS)
    if said_goodbye:
        feedback.receive(Datagram(rtcp.build(rtcp.Goodbye((SSRC,))), 0))
    assert feedback.poll(0.1 if said_goodbye else 6) is None


def test_a_restarted_sender_is_answered_at_its_new_address():
    stream, feedback = started(FeedbackKind.REPORTS)
    feedback.receive(report(0))
    feedback.poll(0)
    stream.counts = Reception(88, 9, 10, 5, 0)
    feedback.receive(media(2, ssrc=88, source=("127.0.0.1", 4100)))
    outgoing = feedback.poll(2)
    assert outgoing.target == ("127.0.0.1", 4100)
    assert rtcp.parse(outgoing.payload)[0].blocks == (rtcp.ReportBlock(88, 128, 5, 9, 0),)
    assert isinstance(rtcp.parse(feedback.goodbye(2).payload)[-1], rtcp.Goodbye)


def test_a_given_target_wins():
    feedback = Feedback(Stream(), [FeedbackKind.REPORTS], target=("127.0.0.1", 5007))
    feedback.receive(media(0))
    feedback.receive(report(0))
    assert feedback.poll(0).target == ("127.0.0.1", 5007)


def test_a_source_that_was_silent_since_the_last_report_gets_no_block():
    stream, feedback = started(FeedbackKind.REPORTS)
    assert [len(rtcp.parse(feedback.poll(now).payload)[0].blocks) for now in (0, 2)] == [1, 0]
    stream.counts = Reception(SSRC, 1100, 101, 25, 9)
    assert rtcp.parse(feedback.poll(4).payload)[0].blocks[0].highest_seq == 1100


def test_a_sequence_that_starts_over_under_the_same_ssrc_is_counted_afresh():
    stream, feedback = started(FeedbackKind.REPORTS)
    feedback.poll(0)
    stream.counts = Reception(SSRC, 30_039, 40, 10, 0)
    assert rtcp.parse(feedback.poll(2).payload)[0].blocks[0].fraction_lost == 64
