"""Keeping a private node's file paths and exception texts out of its replies."""

import re
import traceback
from collections.abc import Iterable, Iterator
from contextlib import contextmanager

from flwr_fjdgd.errors import InputError, Refusal, RunError
from flwr_fjdgd.notes import log
from flwr_fjdgd.runs.driver import Interrupted

SEE_THE_LOG = "see the node's log."
PATH = re.compile(r"(?<![\w/.:-])(?:[A-Za-z]:\\|~?/)[^\s,;'\"()]*[^\s,;:.'\"()]")


def without_paths(text: str, known: Iterable[str]) -> str:
    """Replace the file paths in `text` with a placeholder.

    Absolute paths are found by pattern. The `known` paths may be relative, or contain spaces.
    """
    for path in sorted(known, key=len, reverse=True):
        text = re.sub(rf"{re.escape(path)}(\S*\w)?", "(a path on the node)", text)
    return PATH.sub("(a path on the node)", text)


@contextmanager
def hiding_private_errors() -> Iterator[None]:
    """Log any exception that might quote private data, and raise a generic one in its place.

    This package's own errors pass unchanged, unless they wrap a foreign exception.
    """
    try:
        yield
    except Interrupted:
        raise
    except Exception as error:
        cause = error.__context__
        if isinstance(error, InputError | RunError) and (
            cause is None or isinstance(cause, InputError | RunError) or isinstance(error, Refusal)
        ):
            raise
        log.error("%s", traceback.format_exc())
        # Flower answers for a node that raises anything else, and the run goes on without it.
        kind = next((k for k in (InputError, RunError) if isinstance(error, k)), RuntimeError)
        raise kind(f"It has met an error: {SEE_THE_LOG}") from None
