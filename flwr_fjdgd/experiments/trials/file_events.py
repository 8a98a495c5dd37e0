"""Hearing of the files that an app's process is about to read or change.

Python's audit hooks tell of what Python opens, and `torch.save` is made to tell too. Other compiled
libraries and other programs are not heard.
"""

import os
import sys
from collections.abc import Callable
from contextlib import suppress
from functools import cache, wraps
from typing import Any, Literal

import torch

# To "edit" keeps what the file holds, as appending does. To "replace" includes removing.
Access = Literal["read", "edit", "replace"]
# By event: how many of its first arguments are paths, and what happens to them.
CHANGES: dict[str, tuple[int, Access]] = {
    "os.chmod": (1, "edit"),
    "os.remove": (1, "replace"),
    "os.rename": (2, "replace"),
    "os.truncate": (1, "replace"),
    "shutil.rmtree": (1, "replace"),
    "sqlite3.connect": (1, "edit"),
}


def watch_files(listen: Callable[[str, Access], object]) -> None:
    """From now on, call `listen` with the absolute path before each access."""

    def hook(event: str, arguments: tuple[Any, ...]) -> None:
        if event == "open":
            flags, count = arguments[2], 1
            access: Access = "edit" if flags & (os.O_WRONLY | os.O_RDWR) else "read"
            access = "replace" if flags & os.O_TRUNC else access
        elif event in CHANGES:
            count, access = CHANGES[event]
        else:
            return
        if event == "os.remove" and arguments[1] not in (-1, None):
            return  # A name within an open folder, as shutil.rmtree has told of already.
        for path in arguments[:count]:
            if isinstance(path, str | bytes | os.PathLike):
                with suppress(FileNotFoundError):  # The working directory may be gone.
                    listen(os.path.abspath(os.fsdecode(path)), access)

    _announce_torch_save()
    sys.addaudithook(hook)


@cache
def _announce_torch_save() -> None:
    save = torch.save

    @wraps(save)
    def announced(obj: object, f: Any, *options: Any, **named: Any) -> None:
        sys.audit("open", f, "wb", os.O_WRONLY | os.O_TRUNC)
        save(obj, f, *options, **named)

    torch.save = announced
