"""Handing freed memory back to the system."""

import ctypes
import sys

LARGE_BYTES = 2**22
_trim = getattr(ctypes.CDLL(None), "malloc_trim", None) if sys.platform == "linux" else None


def release_memory(model_bytes: int) -> None:
    """Call after a step that has made and freed copies of a model of this size.

    glibc keeps freed blocks of up to 32 MB, and torch's aligned tensors rarely fit them again.
    """
    if _trim and model_bytes >= LARGE_BYTES:
        _trim(0)
