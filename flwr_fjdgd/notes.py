"""The one place that diverts warnings: to a reply, a command's output or a log."""

import logging
import os
import re
import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any

log = logging.getLogger("flwr")


@contextmanager
def diverted_warnings(take: Callable[[str, type[Warning], str], bool]) -> Iterator[None]:
    """Offer each warning's text, category and file to `take`, and show only those it declines.

    `catch_warnings` would make Python forget which of an app's warnings it has shown already.
    """
    show = warnings.showwarning

    def offer(message: Warning | str, category: type[Warning], file: str, *rest: Any) -> None:
        if not take(str(message), category, file):
            show(message, category, file, *rest)

    warnings.showwarning = offer  # type: ignore[assignment]
    try:
        yield
    finally:
        warnings.showwarning = show


@contextmanager
def own_warnings(listen: Callable[[str], object] = id) -> Iterator[list[str]]:
    """Collect this package's warnings, whatever the filters say. Others are shown as usual.

    `listen` is called with each as it is raised.
    """
    caught: list[str] = []
    always = ("always", None, UserWarning, re.compile(r"flwr_fjdgd\."), 0)
    filters: Any = warnings.filters

    def take(text: str, category: type[Warning], file: str) -> bool:
        if is_ours := f"{os.sep}flwr_fjdgd{os.sep}" in file and category is not DeprecationWarning:
            caught.append(text)
            listen(text)
        return is_ours

    filters.insert(0, always)
    try:
        with diverted_warnings(take):
            yield caught
    finally:
        if always in filters:
            filters.remove(always)
