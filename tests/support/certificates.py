"""Certificates for tests of TLS."""

import datetime
import ipaddress
import ssl

from cryptography import x509
from cryptography.hazmat.primitives import hashes, serialization
from cryptography.hazmat.primitives.asymmetric import ec


class Certificate:
    """For 127.0.0.1, in `folder/NAME.pem` and `folder/NAME.key`. Without an issuer it signs itself."""

    def __init__(self, folder, name, issuer=None, is_expired=False):
        self._key = ec.generate_private_key(ec.SECP256R1())
        self._name = x509.Name.from_rfc4514_string(f"CN={name}")
        signer = issuer or self
        certificate = (
            x509.CertificateBuilder(signer._name, self._name, self._key.public_key(), serial_number=1)
            .not_valid_before(datetime.datetime(2000, 1, 1))
            .not_valid_after(datetime.datetime(2001 if is_expired else 2200, 1, 1))
            .add_extension(x509.SubjectAlternativeName([x509.IPAddress(ipaddress.ip_address("127.0.0.1"))]), False)
            .add_extension(x509.BasicConstraints(ca=issuer is None, path_length=None), True)
            .sign(signer._key, hashes.SHA256())
        )
        pem = serialization.Encoding.PEM
        self.fingerprint = certificate.fingerprint(hashes.SHA256())
        self.path, self.key_path = folder / f"{name}.pem", folder / f"{name}.key"
        self.path.write_bytes(certificate.public_bytes(pem))
        self.key_path.write_bytes(
            self._key.private_bytes(pem, serialization.PrivateFormat.PKCS8, serialization.NoEncryption())
        )

    def server_context(self):
        context = ssl.SSLContext(ssl.PROTOCOL_TLS_SERVER)
        context.load_cert_chain(self.path, self.key_path)
        return context
