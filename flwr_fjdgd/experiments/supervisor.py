"""Run a command, and kill it and its descendants once this process's standard input closes.

Flower and Ray detach their helpers. The input closes however the parent ends, kill -9 included.
"""

import os
import subprocess
import sys
import threading
from contextlib import suppress

import psutil


def supervise(command: list[str]) -> None:
    child = subprocess.Popen(command, stdin=subprocess.DEVNULL)
    family, me = set[psutil.Process](), psutil.Process()
    # A thread waits for the input to close, since Windows cannot select on a pipe.
    reader = threading.Thread(target=os.read, args=(sys.stdin.fileno(), 1), daemon=True)
    reader.start()
    # Descendants are noted while their parents live, since orphans cannot be traced.
    while child.poll() is None and reader.is_alive():
        family = {p for p in family if p.is_running()} | set(me.children(recursive=True))
        reader.join(1)
    family |= set(me.children(recursive=True))
    for process in family:
        with suppress(psutil.Error):
            process.kill()
    child.wait()


if __name__ == "__main__":
    supervise(sys.argv[1:])
