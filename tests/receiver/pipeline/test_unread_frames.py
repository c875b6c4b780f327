"""Frames that nobody reads are not copied, and all that is said of them stays the same."""

import pytest

from receiver.frame import is_blank
from receiver.pipeline.offline import Pipeline
from receiver.pipeline.taps import Taps
from receiver.settings import PipelineSettings
from tests.support import h265, rtp


@pytest.mark.parametrize("codec", [rtp, h265])
def test_states_and_damage_are_those_of_frames_that_are_read(codec):
    source = codec.clip("one slice")
    packets = [each for each in codec.send(source, codec.fitting(60)) if each.picture != rtp.GOP + 5]
    packets.remove([each for each in packets if each.picture == 2 * rtp.GOP][-2])

    def play(reads_pixels):
        seen = []
        note = lambda frame: seen.append((is_blank(frame), (frame.state, frame.inherits_damage, frame.damage)))  # noqa: E731
        with Pipeline(PipelineSettings(), note, taps=Taps(reads_pixels=reads_pixels)) as pipeline:
            for datagram in rtp.datagrams(packets):
                pipeline.push(datagram)
            pipeline.finish()
        return zip(*seen, strict=True)

    (never_blank, facts), (blank, same_facts) = play(True), play(False)
    assert facts == same_facts and any(damage for _, _, damage in facts)
    assert "concealed" in [state for state, _, _ in facts]
    assert not any(never_blank) and blank.count(False) == 1  # the stand-in
