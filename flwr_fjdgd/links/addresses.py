"""Addresses as people write them: a name, IPv4 or IPv6, with or without a port."""

import ipaddress
import secrets
import socket
import tempfile
import time
from contextlib import suppress
from pathlib import Path
from typing import NamedTuple, Self
from urllib.parse import urlsplit

# Below the ephemeral ports, since an outgoing connection could take one of those before it is used.
SPARE_PORTS = range(15_000, 32_000)
LEASE_SECONDS = 6 * 3600


class Address(NamedTuple):
    """A host name or IP address, with an optional port."""

    host: str
    port: int | None

    @classmethod
    def parse(cls, text: str) -> Self:
        """Parse HOST or HOST:PORT. An IPv6 address needs brackets only if a port follows."""
        with suppress(ValueError):
            return cls(str(ipaddress.ip_address(text)), None)
        parts = urlsplit(f"//{text}")
        if text.count(":") > 1 and not text.startswith("["):
            raise ValueError("IPv6 with a port needs brackets, as in [::1]:9200")
        if not parts.hostname or parts.netloc != text or "@" in text:
            raise ValueError("it has no host")
        return cls(parts.hostname, parts.port)

    def __str__(self) -> str:
        return f"[{self.host}]:{self.port}" if ":" in self.host else f"{self.host}:{self.port}"

    @property
    def is_wildcard(self) -> bool:
        with suppress(ValueError):
            return ipaddress.ip_address(self.host).is_unspecified
        return False

    def check_free(self) -> None:
        family, *_, place = socket.getaddrinfo(self.host, self.port, type=socket.SOCK_STREAM)[0]
        socket.create_server(place, family=family).close()


def free_port(host: str = "127.0.0.1") -> int:
    """Return a port that is free, and that no other caller on this machine gets for some hours.

    A node announces its port long before it listens, perhaps from another process, so no socket can
    hold it meanwhile. A lease file in the temporary folder reserves it instead.
    """
    for _ in range(200):
        if _lease(port := secrets.choice(SPARE_PORTS)):
            with suppress(OSError):
                Address(host, port).check_free()
                return port
    Address(host, port).check_free()  # Raises an error that says what is wrong with the host.
    return port


def _lease(port: int) -> bool:
    folder = Path(tempfile.gettempdir(), "fjdgd-ports")
    with suppress(OSError):
        folder.mkdir()
        folder.chmod(0o1777)  # The users of a machine share its ports.
    with suppress(OSError):
        if time.time() - (folder / str(port)).stat().st_mtime > LEASE_SECONDS:
            (folder / str(port)).unlink()
    try:
        (folder / str(port)).touch(exist_ok=False)
    except OSError as error:  # If no lease can be written, rely on the random choice of port.
        return not isinstance(error, FileExistsError)
    return True
