"""The two ways a run can fail, and help with wording the message."""

import os
import traceback
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from difflib import get_close_matches
from pathlib import Path


class InputError(ValueError):
    """Bad settings or input. The message names the cause and the cure.

    Examples
    --------
    >>> from flwr_fjdgd import InputError, simulate
    >>> try:
    ...     simulate(topology="rign")
    ... except InputError as error:
    ...     print(str(error).split(". ")[-1])
    Did you mean 'ring'?
    """

    exit_status = 2


class Refusal(InputError):
    """An input error on a node whose text holds nothing private, so the server may receive it."""


class NeedsLoop(InputError):
    """The batched path cannot train these samples or this model, but a plain loop may."""


class MissingColumn(InputError):
    def __init__(self, cause: str, hint: str = "") -> None:
        """Join `cause` and `hint`, and keep the cause alone as `without_cells`.

        The hint lists the table's column names, which are data cells if the table has no header.
        """
        super().__init__(f"{cause} {hint}")
        self.without_cells = cause


class RunError(RuntimeError):
    """A run that started and could not finish, as when it diverges or loses its nodes.

    Examples
    --------
    >>> from flwr_fjdgd import RunError, simulate
    >>> try:
    ...     simulate(step_size=1e4)
    ... except RunError as error:
    ...     print("step-size" in str(error))
    True
    """

    exit_status = 1


class Diverged(RunError):
    """The models have grown without bound."""


class WriteError(RunError):
    """A file could not be written."""


class Unmixable(ValueError):
    """A train function has worked, but what it returned cannot be mixed with other models."""


def users_traceback(error: BaseException) -> str:
    """Format an error's traceback from the first frame that is neither ours nor Flower's."""
    ours = tuple(
        f"{os.sep}{name}{os.sep}" for name in ("flwr_fjdgd", "flwr", "importlib", "concurrent")
    )
    frames = error.__traceback__
    while frames and any(
        name in frames.tb_frame.f_code.co_filename for name in (*ours, "<frozen", "contextlib")
    ):
        frames = frames.tb_next
    return "".join(traceback.format_exception(type(error), error, frames)).strip()


def as_clause(error: Exception) -> str:
    """Return a library's error as part of a sentence: on one line, short, and with no full stop."""
    return " ".join(str(error).split())[:200].rstrip(".")


@contextmanager
def refusing_if_damaged(path: Path) -> Iterator[None]:
    """Turn a library's error in reading a table or a workbook into an `InputError`."""
    try:
        yield
    except InputError:
        raise
    except Exception as error:  # Each format's library has its own errors for a damaged file.
        cause = as_clause(error)
        raise InputError(f"Cannot read {path}: {cause}. Save it again, or as CSV.") from None


def suggestion(word: str, known: Iterable[str]) -> str:
    """Return a sentence that points from a mistyped word to the nearest known one."""
    by_folded = {name.casefold(): name for name in known}
    if nearest := get_close_matches(word.casefold(), by_folded, n=1):
        return f"Did you mean {by_folded[nearest[0]]!r}?"
    return f"Choose from {listing(by_folded.values())}."


def listing(names: Iterable[object], most: int = 12) -> str:
    """Join names for a one-line message, cutting a long list short."""
    shown = [repr(str(name)[:40]) for name in names]
    rest = f" and {len(shown) - most} more" if len(shown) > most else ""
    return ", ".join(shown[:most]) + rest
