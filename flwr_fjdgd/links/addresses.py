"""Addresses as people write them: a name, IPv4 or IPv6, with or without a port."""

import ipaddress
import secrets
import socket
from contextlib import suppress
from typing import NamedTuple, Self
from urllib.parse import urlsplit

# Below those that systems give to outgoing connections, which could take one before it is used.
SPARE_PORTS = range(15_000, 32_000)


class Address(NamedTuple):
    host: str
    port: int | None

    @classmethod
    def parse(cls, text: str) -> Self:
        """An IPv6 address needs brackets only if a port follows."""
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
    for _ in range(100):
        with suppress(OSError):
            Address(host, port := secrets.choice(SPARE_PORTS)).check_free()
            return port
    Address(host, port).check_free()  # Says what is wrong with the host.
    return port
