import pytest

from tests.support import h264, rtp
from tools.soak.limits import sps_of_size
from wire.h264.parameter_sets import ParameterSets


@pytest.mark.parametrize("kind", rtp.KINDS)
def test_the_quick_look_agrees_with_the_whole_header(kind):
    nals = h264.joined(rtp.clip(kind).pictures)
    sets, keys = ParameterSets(nals), set()
    for nal, header in h264.slices(nals):
        identity = sets.identify(nal)
        assert (identity.first_mb, identity.bidirectional) == (header.first_mb_in_slice, header.kind.name == "B")
        keys.add((identity.picture, header.picture_key))
    assert len(keys) == len({quick for quick, _ in keys}) == len({whole for _, whole in keys})


def test_an_invalid_or_oversized_set_leaves_the_one_in_force():
    sps, pps = rtp.clip().pictures[0][:2]
    sets = ParameterSets([sps, pps, sps[:5], b"\x68", sps_of_size(1024, 1024)])
    assert sets.nals == (sps, pps) and "16384x16384" in str(sets.refusal)
