"""What a run in another process tells the command that waits for it: one line of JSON an event."""

import json
import math
import time
from collections.abc import Callable
from typing import Annotated, Any, Literal, Self

from pydantic import BaseModel, Field, TypeAdapter

from flwr_fjdgd.errors import InputError

EVENT_MARK = "fjdgd-event "  # Begins an event in a log, since only the log reaches `flwr run`.
STOP_VARIABLE = "FJDGD_STOP_FILE"  # Set for a ServerApp that a command follows. It names a file.
PROGRESS_SECONDS = 0.1


class Advanced(BaseModel):
    kind: Literal["advanced"] = "advanced"
    done: int
    total: int | None  # None if an app's loop does not tell.


class Warned(BaseModel):
    kind: Literal["warned"] = "warned"
    text: str


class Failed(BaseModel):
    kind: Literal["failed"] = "failed"
    text: str
    is_bad_input: bool

    @classmethod
    def of(cls, error: Exception) -> Self:
        return cls(text=str(error), is_bad_input=isinstance(error, InputError))


class Finished(BaseModel):
    kind: Literal["finished"] = "finished"
    findings: dict[str, Any] = {}  # What the command cannot read from the run's folder.


Event = Advanced | Warned | Failed | Finished
Tell = Callable[[Event], object]
_EVENT: TypeAdapter[Event] = TypeAdapter(Annotated[Event, Field(discriminator="kind")])


def to_line(event: Event) -> str:
    return json.dumps(event.model_dump())


def from_line(line: str | bytes) -> Event:
    return _EVENT.validate_python(json.loads(line))


def tell_in_log(event: Event) -> None:
    print(f"\n{EVENT_MARK}{to_line(event)}", flush=True)


def telling_progress(tell: Tell) -> Callable[[int, int], None]:
    """Return a callback for a run's progress, which tells of it a few times a second."""
    told = -math.inf

    def on_progress(done: int, total: int) -> None:
        nonlocal told
        if done == total or time.monotonic() > told + PROGRESS_SECONDS:
            told = time.monotonic()
            tell(Advanced(done=done, total=total))

    return on_progress
