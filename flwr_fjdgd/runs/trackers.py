"""Each agent's curves in TensorBoard or MLflow. A library is imported only when it is asked for."""

import math
import os
import re
import sys
import time
from collections.abc import Sequence
from datetime import datetime
from importlib.util import find_spec
from pathlib import Path
from statistics import fmean

from flwr_fjdgd.errors import InputError
from flwr_fjdgd.runs.summary import Row
from flwr_fjdgd.settings.model import Settings

# A server that is away must not hold up the run, and nothing is sent to MLflow's makers.
MLFLOW_DEFAULTS = {
    "MLFLOW_HTTP_REQUEST_MAX_RETRIES": "1",
    "MLFLOW_HTTP_REQUEST_TIMEOUT": "10",
    "MLFLOW_DISABLE_TELEMETRY": "true",
}


class Tracker:
    """Writes a curve COLUMN/AGENT for each score and agent, and mean/COLUMN for their mean."""

    def __init__(self, settings: Settings, folder: Path | None) -> None:
        self._names: dict[str, str] = {}

    def show(self, round: int, rows: Sequence[Row]) -> None:
        points: dict[str, float] = {}
        for column in list(rows[0])[2:]:
            known = {row["agent"]: row[column] for row in rows if math.isfinite(row[column])}
            points |= {f"{column}/{self._name(agent)}": value for agent, value in known.items()}
            points |= {f"mean/{column}": fmean(known.values())} if known else {}
        self.write(round, points)

    def write(self, round: int, points: dict[str, float]) -> None:
        raise NotImplementedError

    def close(self) -> None:
        raise NotImplementedError

    def _name(self, agent: str) -> str:
        """Return an agent's name in the characters that both libraries allow, and still its own."""
        if agent not in self._names:
            name = re.sub(r"[^\w -]", "_", agent)[:150]
            self._names[agent] = name + f"_{len(self._names)}" * (name in self._names.values())
        return self._names[agent]


class TensorBoard(Tracker):
    """Writes events to the folder tensorboard in the run's, or else to a new one under runs/."""

    def __init__(self, settings: Settings, folder: Path | None) -> None:
        from torch.utils.tensorboard import SummaryWriter

        super().__init__(settings, folder)
        folder = folder or Path("runs", f"run-{datetime.now():%Y%m%d-%H%M%S-%f}")
        self._writer = SummaryWriter(str(folder / "tensorboard"))

    def write(self, round: int, points: dict[str, float]) -> None:
        for tag, value in points.items():
            self._writer.add_scalar(tag, value, round)
        self._writer.flush()

    def close(self) -> None:
        self._writer.close()


class MLflow(Tracker):
    """Logs to MLflow's active run, or else to a new one where MLflow's own settings point."""

    def __init__(self, settings: Settings, folder: Path | None) -> None:
        for name, value in MLFLOW_DEFAULTS.items():
            os.environ.setdefault(name, value)
        import mlflow

        super().__init__(settings, folder)
        self._client, active = mlflow.MlflowClient(), mlflow.active_run()
        self._is_own = not active
        if not active:
            with mlflow.start_run(run_name=folder.name if folder else None) as active:
                mlflow.log_params({k: str(v)[:250] for k, v in settings.flat().items()})
            self._client.update_run(active.info.run_id, "RUNNING")
        self._run = active.info.run_id

    def write(self, round: int, points: dict[str, float]) -> None:
        from mlflow.entities import Metric

        now = int(time.time() * 1000)
        self._client.log_batch(self._run, [Metric(k, v, now, round) for k, v in points.items()])

    def close(self) -> None:
        if self._is_own:
            self._client.set_terminated(self._run)


TRACKERS: dict[str, type[Tracker]] = {"tensorboard": TensorBoard, "mlflow": MLflow}


def check_tracker(name: str) -> None:
    if name in TRACKERS and not (sys.modules.get(name) or find_spec(name)):
        raise InputError(f"track={name} needs that library: pip install 'flwr-fjdgd[{name}]'.")
