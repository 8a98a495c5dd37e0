"""Handing freed copies of a model back to the system.

glibc keeps freed blocks of up to 32 MB, and torch's aligned tensors rarely fit them again. Left
alone, a node would hold half as much again as it uses.
"""

import ctypes
import platform
from collections.abc import Iterator
from contextlib import contextmanager

LARGE_BYTES = 2**22
MMAP_THRESHOLD, TRIM_THRESHOLD = -3, -1  # The numbers of mallopt's settings.
USUAL_MMAP_THRESHOLD = (
    2**25
)  # Where glibc's own threshold ends up once large blocks have been freed.

_libc = ctypes.CDLL(None) if platform.libc_ver()[0] == "glibc" else None


def release_memory(model_bytes: int) -> None:
    """Return freed memory to the system, after a step that copied a large model."""
    if _libc and model_bytes >= LARGE_BYTES:
        _libc.malloc_trim(0)


@contextmanager
def freeing_at_once(model_bytes: int) -> Iterator[None]:
    """Within the context, return each large block to the system as soon as it is freed.

    This is too slow for training, and does nothing for a small model.
    """
    if not (_libc and model_bytes >= LARGE_BYTES):
        yield
        return
    _libc.mallopt(MMAP_THRESHOLD, LARGE_BYTES // 4)
    _libc.malloc_trim(0)
    try:
        yield
    finally:
        _libc.mallopt(MMAP_THRESHOLD, USUAL_MMAP_THRESHOLD)
        _libc.mallopt(TRIM_THRESHOLD, 2 * USUAL_MMAP_THRESHOLD)
        _libc.malloc_trim(0)
