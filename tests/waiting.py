import time


def wait_until(condition, seconds=300):
    """Return the first true value of `condition`. Fail at the deadline."""
    deadline = time.monotonic() + seconds
    while not (found := condition()):
        assert time.monotonic() < deadline, f"Waited {seconds} s."
        time.sleep(0.02)
    return found
