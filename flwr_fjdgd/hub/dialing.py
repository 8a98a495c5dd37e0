"""Dialing a hub: its address, the proxy on the way, and why a call fails."""

import ipaddress
import socket
import ssl
from collections.abc import Sequence
from contextlib import suppress
from functools import cached_property
from http import HTTPStatus
from urllib.parse import urlsplit

from websockets.asyncio.client import ClientConnection, connect
from websockets.exceptions import InvalidProxy, InvalidStatus, InvalidURI, ProxyError
from websockets.uri import parse_uri

from flwr_fjdgd.errors import InputError
from flwr_fjdgd.hub.splicing import OPTIONS
from flwr_fjdgd.hub.tickets import CERTIFICATE_VARIABLE, KEY_VARIABLE

DIALING_SECONDS = 10


def checked_url(url: str) -> str:
    """Return a hub's URL, unless it is malformed or would show tickets to the network."""
    try:
        uri = parse_uri(url)
    except (InvalidURI, ValueError):
        raise InputError(f"hub={url} is no WebSocket URL. Write it as wss://HOST/hub.") from None
    if not (uri.secure or is_loopback(uri.host)):
        raise InputError(
            f"hub={url} would show the tickets to the network. Put the hub behind the gate, and "
            "give its wss:// URL. ws:// serves only on loopback."
        )
    return url


def is_loopback(host: str) -> bool:
    with suppress(ValueError):
        return ipaddress.ip_address(host).is_loopback
    return host == "localhost"


class Hubs:
    """A run's hubs, as one end reaches them. Each pair of ends meets at one of them."""

    def __init__(self, urls: Sequence[str], certificate: str = "") -> None:
        """Prepare to dial. `certificate` is trusted besides those that the system trusts."""
        self.urls, self._certificate = urls, certificate

    def url_for(self, ticket: str) -> str:
        return self.urls[int(ticket[:8], 16) % len(self.urls)]

    async def dial(self, ticket: str) -> ClientConnection:
        """Connect to the ticket's hub, through the proxy that the environment names."""
        url = self.url_for(ticket)
        return await connect(
            url,
            additional_headers={"Authorization": f"Bearer {ticket}"},
            ssl=self._tls if urlsplit(url).scheme == "wss" else None,
            open_timeout=DIALING_SECONDS,
            **OPTIONS,
        )

    @cached_property
    def _tls(self) -> ssl.SSLContext:
        context = ssl.create_default_context()
        if self._certificate:
            context.load_verify_locations(cadata=self._certificate)
        return context


def fault_of(url: str, error: Exception) -> str:
    """Return why dialing a hub has failed, and the cure."""
    start = "Start `fjdgd hub` and its gate"
    match error:
        case InvalidStatus() if error.response.status_code == HTTPStatus.UNAUTHORIZED:
            cause = f"refuses the ticket. Give the server that hub's key in {KEY_VARIABLE}"
        case InvalidStatus() if error.response.status_code >= HTTPStatus.INTERNAL_SERVER_ERROR:
            cause = "does not run, though its gate does. Start `fjdgd hub` behind the gate"
        case InvalidStatus():
            cause = (
                f"is not at that path (HTTP {error.response.status_code}). Have the gate pass it "
                "on to the hub, with the Upgrade header"
            )
        case ssl.SSLCertVerificationError():
            cause = (
                f"has a certificate that is not trusted ({error.verify_message}). Name its file in "
                f"{CERTIFICATE_VARIABLE} on the server, or in SSL_CERT_FILE here"
            )
        case ProxyError() | InvalidProxy():  # The text of the latter may hold a password.
            said = f" ({error})" if isinstance(error, ProxyError) else ""
            cause = (
                f"cannot be reached through the proxy{said}. Check https_proxy and no_proxy, and "
                "have the proxy allow CONNECT to the hub"
            )
        case socket.gaierror():
            cause = "has a name that is not known here, or the proxy has. Check it, and https_proxy"
        case TimeoutError():
            cause = f"does not answer. {start}, and let this host dial it, or set https_proxy"
        case _:
            reason = getattr(error, "strerror", None) or str(error) or type(error).__name__
            cause = f"cannot be reached ({reason}). {start}, and check https_proxy"
    return f"the hub {url} {cause}."
