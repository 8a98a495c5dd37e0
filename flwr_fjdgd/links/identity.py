"""A node's key and certificate for one run, and where its neighbors can reach it."""

import secrets
from collections.abc import Mapping, Sequence
from concurrent.futures import ThreadPoolExecutor
from datetime import UTC, datetime, timedelta
from typing import Self

import grpc
from cryptography import x509
from cryptography.hazmat.primitives import hashes, serialization
from cryptography.hazmat.primitives.asymmetric import ec
from pydantic import BaseModel, Field

from flwr_fjdgd.errors import InputError, RunError
from flwr_fjdgd.links.addresses import Address, free_port
from flwr_fjdgd.links.wire import SERVICE

CALLS_PER_PEER = 4
CLOCK_SKEW = timedelta(days=1)
LIFETIME = timedelta(days=20 * 365)  # The key is discarded when its run ends, however late.


class Contact(BaseModel):
    """A node's public address and certificate, which the SuperLink hands to its neighbors."""

    address: str
    certificate: str
    hubs: tuple[str, ...] = ()  # The URLs by which the node dials the run's hubs.
    tunnel: str = Field(default="", exclude=True)  # An address on loopback that leads to it.

    @property
    def hostname(self) -> str:
        """The made-up name in the certificate. Trust comes from pinning, not from DNS."""
        subject = x509.load_pem_x509_certificate(self.certificate.encode()).subject
        return subject.rfc4514_string().removeprefix("CN=")


class Identity(BaseModel):
    """A node's private key, with its contact and listening address. It never leaves the node."""

    contact: Contact
    listen: str
    private_key: str
    uses_proxy: bool = False

    @classmethod
    def new(cls, listen: str = "", address: str = "") -> Self:
        """Generate a key and a self-signed certificate. Without addresses it can only dial out."""
        key, name = ec.generate_private_key(ec.SECP256R1()), f"node-{secrets.token_hex(8)}"
        pem = serialization.Encoding.PEM
        private = key.private_bytes(
            pem, serialization.PrivateFormat.PKCS8, serialization.NoEncryption()
        )
        certificate = _self_signed(key, name).public_bytes(pem).decode()
        contact = Contact(address=address, certificate=certificate)
        return cls(contact=contact, listen=listen, private_key=private.decode())

    @classmethod
    def create(cls, listen: str = "127.0.0.1:0", advertise: str = "") -> Self:
        """Return a new identity for a node that listens, after checking both addresses.

        Port 0 takes a free port. An advertised address with no port takes the listening one.
        """
        own = _bindable(listen)
        try:
            told = Address.parse(advertise) if advertise else own
        except ValueError as error:
            raise InputError(
                f"Cannot advertise {advertise!r}: {error}. Give HOST or HOST:PORT."
            ) from None
        if told.is_wildcard:
            raise InputError(
                f"Neighbors cannot dial {told.host}. Set advertise in the node's config."
            )
        return cls.new(str(own), str(Address(told.host, told.port or own.port)))

    def dial(self, other: Contact, longest_answer: int = 0) -> grpc.Channel:
        credentials = grpc.ssl_channel_credentials(
            root_certificates=other.certificate.encode(),
            private_key=self.private_key.encode(),
            certificate_chain=self.contact.certificate.encode(),
        )
        options = {
            "grpc.ssl_target_name_override": other.hostname,
            "grpc.max_receive_message_length": longest_answer,
            "grpc.initial_reconnect_backoff_ms": 100,
            "grpc.max_reconnect_backoff_ms": 1000,
            "grpc.enable_http_proxy": int(self.uses_proxy and not other.tunnel),
            "grpc.use_local_subchannel_pool": 1,  # A new channel is then a new connection.
        }
        target = f"dns:///{other.tunnel or other.address}"
        return grpc.secure_channel(target, credentials, list(options.items()))

    def listen_for(
        self, trusted: Sequence[str], handlers: Mapping[str, grpc.RpcMethodHandler], longest: int
    ) -> grpc.Server:
        """Return a server, yet to be started, for the holders of the `trusted` certificates."""
        options = {
            # gRPC refuses a longer frame by its length prefix, before reading it.
            "grpc.max_receive_message_length": longest,
            "grpc.compression_enabled_algorithms_bitset": 1,  # No compression, so no zip bombs.
            "grpc.max_concurrent_streams": CALLS_PER_PEER,
            "grpc.so_reuseport": 0,
        }
        calls = CALLS_PER_PEER * (len(trusted) + 1)
        server = grpc.server(
            ThreadPoolExecutor(calls),
            [grpc.method_handlers_generic_handler(SERVICE, handlers)],
            options=list(options.items()),
            maximum_concurrent_rpcs=calls,
        )
        credentials = grpc.ssl_server_credentials(
            [(self.private_key.encode(), self.contact.certificate.encode())],
            root_certificates="".join(trusted).encode(),
            require_client_auth=True,
        )
        try:
            server.add_secure_port(self.listen, credentials)
        except RuntimeError:
            raise RunError(f"Cannot listen on {self.listen}. Free it, or change listen.") from None
        return server


def _bindable(text: str) -> Address:
    try:
        host, port = Address.parse(text)
        if port is None:
            raise ValueError("it has no port")
        (address := Address(host, port or free_port(host))).check_free()
    except (OSError, ValueError) as error:
        raise InputError(
            f"Cannot listen on {text!r}: {error}. "
            "Set listen to a free HOST:PORT or [IPV6]:PORT in the node's config."
        ) from None
    return address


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
        # Not a certificate authority, so a neighbor cannot vouch for anyone else.
        .add_extension(x509.BasicConstraints(ca=False, path_length=None), critical=True)
        .sign(key, hashes.SHA256())
    )
