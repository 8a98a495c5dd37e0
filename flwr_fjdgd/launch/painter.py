"""A second process that loads the plotting library while this one loads torch and trains."""

import os
import subprocess
import sys
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

from flwr_fjdgd.results.reports import write_report


@contextmanager
def painter() -> Iterator[Callable[[Path], None]]:
    """Yield a function that writes one folder's report."""
    if "matplotlib.figure" in sys.modules or os.cpu_count() == 1:  # There is nothing to gain.
        yield write_report
        return
    quiet = subprocess.DEVNULL
    process = subprocess.Popen(
        [sys.executable, "-P", "-m", __name__],
        stdin=subprocess.PIPE,
        stdout=quiet,
        stderr=quiet,
        env=os.environ | {"OMP_NUM_THREADS": "1"},
    )

    def paint(folder: Path) -> None:
        with suppress(OSError):
            process.communicate(os.fsencode(folder.absolute()))
        if process.wait():  # Here the failure can be told.
            write_report(folder)

    with process:
        try:
            yield paint
        finally:
            process.kill()


if __name__ == "__main__":
    from flwr_fjdgd.report.pages import warm_up

    warm_up()
    if path := sys.stdin.buffer.read():
        write_report(Path(os.fsdecode(path)))
    os._exit(0)  # The report is on disk, and the command is waiting.
