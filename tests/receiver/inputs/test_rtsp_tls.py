"""Which certificates rtsps:// takes."""

import ssl

import pytest

from receiver.daemon.config import load
from receiver.inputs.rtsp.tls import Trust, read_trust
from tests.support.camera import Camera
from tests.support.certificates import Certificate
from wire.errors import InputError


def watched(certificate, choice=None, host="127.0.0.1", **attributes):
    trust = read_trust(str(choice)) if choice else Trust()
    return Camera(tls=certificate.server_context(), **attributes).watch(trust=trust, host=host, transport="auto")


def test_an_unknown_certificate_is_told_nothing_and_its_fingerprint_is_given(tmp_path):
    own = Certificate(tmp_path, "camera")
    for choice in (None, "sha256:" + "0" * 64, Certificate(tmp_path, "other").path):
        camera = watched(own, choice)
        assert str(camera.refusals[0]).endswith(f"--rtsp-certificate sha256:{own.fingerprint.hex()}")
        assert not camera.requests


def test_a_cameras_own_certificate_is_taken_whatever_its_name_and_dates(tmp_path):
    own = Certificate(tmp_path, "camera", is_expired=True)
    (der := tmp_path / "camera.cer").write_bytes(ssl.PEM_cert_to_DER_cert(own.path.read_text()))
    for choice in ("any", f"sha256:{own.fingerprint.hex()}", own.fingerprint.hex(":").upper(), own.path, der):
        camera = watched(own, choice, host="localhost")
        assert camera.packets and camera.set_up_over_tcp() == [True]


@pytest.mark.parametrize("is_the_systems", [False, True])
def test_an_authority_vouches_only_for_the_host_and_the_dates(tmp_path, monkeypatch, is_the_systems):
    authority = Certificate(tmp_path, "authority")
    choice = None if is_the_systems else authority.path
    if is_the_systems:
        monkeypatch.setenv("SSL_CERT_FILE", str(authority.path))
    signed = Certificate(tmp_path, "camera", authority)
    assert watched(signed, choice).packets
    assert "mismatch" in str(watched(signed, choice, host="localhost").refusals[0])
    assert "expired" in str(watched(Certificate(tmp_path, "old", authority, is_expired=True), choice).refusals[0])


def test_a_redirect_does_not_leave_tls(tmp_path):
    camera = Camera(
        lambda request: f"302 Moved\r\nLocation: rtsp://127.0.0.1:{camera.port}/plain",
        tls=Certificate(tmp_path, "camera").server_context(),
    )
    camera.watch(lambda: camera.problem, trust=Trust(accepts_any=True))
    assert "not encrypted" in camera.problem


@pytest.mark.parametrize(("choice", "named"), [("sha256:12ab", "64 hexadecimal digits"), (__file__, "holds none")])
def test_a_choice_that_is_no_certificate_is_refused(choice, named):
    with pytest.raises(InputError, match=named):
        load({"input": "rtsps://cam/a", "rtsp-certificate": choice}, {})
