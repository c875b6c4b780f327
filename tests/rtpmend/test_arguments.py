"""What `frames` makes of its arguments. It opens nothing before the first frame is asked for."""

import math
from datetime import timedelta
from decimal import Decimal
from fractions import Fraction
from ipaddress import ip_network
from pathlib import Path

import numpy as np
import pytest

import rtpmend
from receiver.daemon import pull
from rtpmend import arguments

LIVE = "udp://127.0.0.1:0"
NONSENSE = [math.nan, -1, -math.inf, True, object(), [[1]], {"a": 1}, b"\xff", "\0", 1j, 10**400, np.zeros((2, 2))]


@pytest.fixture
def understood(monkeypatch):
    """The configuration and the timeout that a call comes to."""
    monkeypatch.setattr(pull, "live_frames", lambda config, timeout, newest: (config, timeout))
    return lambda **given: rtpmend.frames(LIVE, **given)


@pytest.mark.parametrize(
    "quarter",
    [0.25, "250ms", "0.25", ".25 s", timedelta(seconds=0.25), Fraction(1, 4), Decimal(".25"), np.float32(0.25)],
)
def test_a_time_may_be_written_in_any_usual_way(understood, quarter):
    config, timeout = understood(latency=quarter, timeout=quarter)
    assert config.pipeline.latency == timeout == 0.25


@pytest.mark.parametrize(("given", "meant"), [(0, 0), (-0.0, 0), (1e-9, 0), (10, 10), ("1", 1)])
def test_the_ends_of_the_latency(understood, given, meant):
    assert understood(latency=given)[0].pipeline.latency == meant


@pytest.mark.parametrize("for_ever", [None, math.inf, 1e300])
def test_an_endless_timeout(understood, for_ever):
    assert understood(timeout=for_ever)[1] is None


@pytest.mark.parametrize("latency", [100, "100", math.inf, 1e300, "soon", "inf", "nan", "-1"])
def test_a_latency_out_of_range_is_refused(latency):
    with pytest.raises(rtpmend.InputError, match=r"^latency must"):
        rtpmend.frames(LIVE, latency=latency)


def test_one_value_or_any_collection_will_do_for_a_list(understood):
    network = ip_network("2001:db8::/32")
    for allow in (network, str(network), {network}, iter([str(network)])):
        assert understood(allow=allow)[0].allow == (network,)
    assert understood(feedback="nack, pli")[0].feedback == {"nack", "pli"}
    assert understood(feedback=None, allow=None, conceal=None, latency=None) == understood()


def test_a_path_may_be_bytes():
    assert arguments.settings(source=b"a.pcap", sdp=Path("a.sdp")) == {"input": "a.pcap", "sdp": "a.sdp"}


@pytest.mark.parametrize(
    "name",
    ["source", "sdp", "conceal", "repair", "latency", "stream", "feedback", "allow", "rtsp_transport", "timeout"],
)
def test_nonsense_gets_one_line_that_names_the_argument(name):
    for value in NONSENSE:
        if (name, type(value)) in [("source", bytes), ("sdp", bytes)]:
            continue  # a file's name
        with pytest.raises(rtpmend.InputError, match=rf"^{name} [^\n]+\Z"):
            rtpmend.frames(**{"source": LIVE, name: value})


def test_a_source_is_needed_and_an_interface_is_text():
    with pytest.raises(rtpmend.InputError, match="source must be text or a path, not None"):
        rtpmend.frames(None)
    with pytest.raises(rtpmend.InputError, match="interface must be text"):
        rtpmend.frames(LIVE, interface=1)
