"""A site's certificate authority, and the certificate by which boxes know the hub.

A box's clock may read anything, so both are valid from 1950 to 9999: RFC 5280's earliest date, and its way to say
"no expiry". A box trusts its own site's authority alone, and the station keys protect the data end to end.
"""

import ipaddress
from collections.abc import Sequence
from datetime import datetime, timezone
from typing import NamedTuple

from cryptography import x509
from cryptography.hazmat.primitives import hashes, serialization
from cryptography.hazmat.primitives.asymmetric import ec
from cryptography.x509.oid import ExtendedKeyUsageOID, NameOID

_FIRST = datetime(1950, 1, 1, tzinfo=timezone.utc)
_LAST = datetime(9999, 12, 31, 23, 59, 59, tzinfo=timezone.utc)
_USAGES = (
    *("digital_signature", "content_commitment", "key_encipherment", "data_encipherment", "key_agreement"),
    *("key_cert_sign", "crl_sign", "encipher_only", "decipher_only"),
)


class Certificates(NamedTuple):
    """A site's two certificates and their keys, each as PEM."""

    authority: bytes
    authority_key: bytes
    hub: bytes
    hub_key: bytes


def make_certificates(site: str, hosts: Sequence[str]) -> Certificates:
    """Make both for a new site. Keys are on P-256, which keeps a handshake over a paid link small."""
    authority_key, hub_key = (ec.generate_private_key(ec.SECP256R1()) for _ in range(2))
    issuer = _name(site, "Pitwall site authority")

    def signed(subject: x509.Name, key: ec.EllipticCurvePrivateKey, *extensions: x509.ExtensionType) -> bytes:
        builder = x509.CertificateBuilder(issuer, subject, key.public_key(), x509.random_serial_number(), _FIRST, _LAST)
        subject_id = x509.SubjectKeyIdentifier.from_public_key(key.public_key())
        issuer_id = x509.AuthorityKeyIdentifier.from_issuer_public_key(authority_key.public_key())
        for extension in (*extensions, subject_id, issuer_id):
            builder = builder.add_extension(extension, isinstance(extension, x509.BasicConstraints | x509.KeyUsage))
        return builder.sign(authority_key, hashes.SHA256()).public_bytes(serialization.Encoding.PEM)

    authority = signed(issuer, authority_key, x509.BasicConstraints(True, 0), _usage("key_cert_sign"))
    hub = signed(
        _name(site, "Pitwall hub"),
        hub_key,
        x509.BasicConstraints(False, None),
        _usage("digital_signature"),
        x509.ExtendedKeyUsage([ExtendedKeyUsageOID.SERVER_AUTH]),
        x509.SubjectAlternativeName([_alternative_name(host) for host in hosts]),
    )
    return Certificates(authority, _pem(authority_key), hub, _pem(hub_key))


def _name(site: str, role: str) -> x509.Name:
    parts = {NameOID.ORGANIZATION_NAME: site, NameOID.COMMON_NAME: role}
    return x509.Name([x509.NameAttribute(*part) for part in parts.items()])


def _usage(allowed: str) -> x509.KeyUsage:
    return x509.KeyUsage(**{usage: usage == allowed for usage in _USAGES})


def _alternative_name(host: str) -> x509.GeneralName:
    try:
        return x509.IPAddress(ipaddress.ip_address(host))
    except ValueError:
        return x509.DNSName(host)


def _pem(key: ec.EllipticCurvePrivateKey) -> bytes:
    return key.private_bytes(
        serialization.Encoding.PEM, serialization.PrivateFormat.PKCS8, serialization.NoEncryption()
    )
