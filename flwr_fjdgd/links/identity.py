"""A node's key and certificate for one run, and where its neighbors can reach it."""

import secrets
import socket
from datetime import UTC, datetime, timedelta
from typing import Self

from cryptography import x509
from cryptography.hazmat.primitives import hashes, serialization
from cryptography.hazmat.primitives.asymmetric import ec
from pydantic import BaseModel

from flwr_fjdgd.errors import InputError

CLOCK_SKEW = timedelta(days=1)
LIFETIME = timedelta(days=365)


class Contact(BaseModel):
    """The public half, which the SuperLink hands to the node's neighbors."""

    address: str
    certificate: str

    @property
    def hostname(self) -> str:
        """The made-up name in the certificate. Trust comes from pinning, not from DNS."""
        subject = x509.load_pem_x509_certificate(self.certificate.encode()).subject
        return subject.rfc4514_string().removeprefix("CN=")


class Identity(BaseModel):
    """The private half. It never leaves the node."""

    contact: Contact
    listen: str
    private_key: str

    @classmethod
    def create(cls, listen: str = "127.0.0.1:0", advertise: str = "") -> Self:
        """Port 0 takes a free one. An advertised address with no port takes the listening one."""
        host, port = _bindable(listen)
        if not advertise and host in ("0.0.0.0", "[::]"):
            raise InputError(f"Neighbors cannot dial {host}. Add advertise to the node's config.")
        has_port = advertise.rpartition(":")[2].isdecimal()
        key, name = ec.generate_private_key(ec.SECP256R1()), f"node-{secrets.token_hex(8)}"
        pem = serialization.Encoding.PEM
        private = key.private_bytes(
            pem, serialization.PrivateFormat.PKCS8, serialization.NoEncryption()
        )
        contact = Contact(
            address=advertise if has_port else f"{advertise or host}:{port}",
            certificate=_self_signed(key, name).public_bytes(pem).decode(),
        )
        return cls(contact=contact, listen=f"{host}:{port}", private_key=private.decode())


def _bindable(address: str) -> tuple[str, int]:
    host, _, port = address.rpartition(":")
    try:
        if not host:
            raise ValueError("it has no host")
        family = socket.AF_INET6 if ":" in host else socket.AF_INET
        with socket.create_server((host.strip("[]"), int(port)), family=family) as probe:
            return host, probe.getsockname()[1]
    except (OSError, ValueError, OverflowError) as error:
        raise InputError(
            f"Cannot listen on {address!r}: {error}. "
            "Set listen to a free HOST:PORT in the node's config."
        ) from None


def _self_signed(key: ec.EllipticCurvePrivateKey, name: str) -> x509.Certificate:
    subject, now = x509.Name.from_rfc4514_string(f"CN={name}"), datetime.now(UTC)
    return (
        x509.CertificateBuilder()
        .subject_name(subject)
        .issuer_name(subject)
        .public_key(key.public_key())
        .serial_number(x509.random_serial_number())
        .not_valid_before(now - CLOCK_SKEW)
        .not_valid_after(now + LIFETIME)
        .add_extension(x509.SubjectAlternativeName([x509.DNSName(name)]), critical=False)
        # Not an authority, so a neighbor cannot vouch for anyone else.
        .add_extension(x509.BasicConstraints(ca=False, path_length=None), critical=True)
        .sign(key, hashes.SHA256())
    )
