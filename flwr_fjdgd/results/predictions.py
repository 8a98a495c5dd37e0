"""Scoring new rows with a finished run's models."""

import os
import warnings
from pathlib import Path
from typing import Literal

import numpy as np
import pandas as pd
import torch
from torch import Tensor, nn

from flwr_fjdgd.clients.parts.derived import options
from flwr_fjdgd.errors import InputError, listing, suggestion
from flwr_fjdgd.results.models import model_of, module_of, settings_of
from flwr_fjdgd.results.run import Run
from flwr_fjdgd.tables.encoding import ColumnCode, Encoding
from flwr_fjdgd.tables.options import TableOptions
from flwr_fjdgd.tables.spelling import fold_spelling, respell
from flwr_fjdgd.tables.table import Table, read_table
from flwr_fjdgd.tasks.data.tabular import EMPTY_AGENT
from flwr_fjdgd.tasks.modeling.models import Model


def predict(
    run: Run | str | os.PathLike[str],
    table: pd.DataFrame | pd.Series | str | os.PathLike[str],
    *,
    agent: str | int | None = None,
    text_encoding: str = "auto",
    decimal: Literal["auto", "point", "comma"] = "auto",
    dates: Literal["auto", "day-first", "month-first"] = "auto",
) -> pd.DataFrame:
    """Score new rows, each with the model of its own site.

    A row from a site that the run has not seen gets the shared model, and a row with no site gets
    no prediction. Both draw a warning.

    Parameters
    ----------
    run : Run or path
        A run that was trained on a table, or its folder.
    table : pandas.DataFrame, pandas.Series or path
        The new rows, or one row. They need the run's feature columns, in any order.
    agent : str or int, optional
        Use this site's model for every row. The table then needs no site column.
    text_encoding, decimal, dates : str
        How to read this table, where its cells do not show it. See the settings of these names.

    Returns
    -------
    pandas.DataFrame
        A row for each of the table's, with its `agent`, its `prediction`, and for classes each
        one's `probability-CLASS`. The index is the DataFrame's own, or the line in the file.

    Raises
    ------
    InputError
        If the run is not of a table, or the table lacks a column or cannot be read.

    Examples
    --------
    >>> import pandas as pd
    >>> from flwr_fjdgd import fit, predict
    >>> rows = pd.DataFrame({"site": ["a", "b"] * 20, "dose": [x / 4 for x in range(40)]})
    >>> run = fit(rows.assign(effect=2 * rows.dose), label="effect", agent="site")
    >>> predict(run, pd.DataFrame({"site": ["b"], "dose": [5.0]})).round(1)
      agent  prediction
    0     b        10.0
    """
    run = run if isinstance(run, Run) else Run.load(run)
    if not run.summary["encoding"]:
        raise InputError("The run was not trained on a table. Use load_model from Python.")
    encoding = Encoding.model_validate(run.summary["encoding"])
    settings = settings_of(
        run, {"text_encoding": text_encoding, "decimal": decimal, "dates": dates}
    )
    table = pd.DataFrame([table]).infer_objects() if isinstance(table, pd.Series) else table
    source = table if isinstance(table, pd.DataFrame) else Path(table).expanduser()
    cells = read_table(source, options(TableOptions, settings), [c.name for c in encoding.features])
    for code in encoding.features:
        cells = code.with_numbers(cells, dates)
    agents = _agents(run, cells, settings.agent_column, agent)
    inputs, model = (
        torch.from_numpy(encoding.inputs(cells, settings.dtype)),
        model_of(run, settings),
    )

    outputs = inputs.new_full((len(inputs), model.width), torch.nan)
    is_new = ~agents.isin([*run.summary["agents"], ""]).to_numpy(bool) & (agent is None)
    with torch.no_grad():
        for name, rows in agents.groupby(agents.mask(is_new, "")).indices.items():
            if name:
                outputs[rows] = module_of(run, model, str(name))(inputs[rows]).view(len(rows), -1)
        if is_new.any():
            outputs[is_new] = _shared_outputs(run, model, inputs[is_new], agents[is_new])
    found = _readable(outputs, model, encoding.label).assign(agent=agents.to_numpy(object))
    found = found.mask(agents == "", axis=0)[["agent", *found.columns[:-1]]]
    if isinstance(table, pd.DataFrame):
        return _with_own_classes(found, encoding.label).set_axis(table.index)
    return found.set_axis(pd.Index(cells.lines, name="line"))


def _agents(run: Run, table: Table, column: str, given: str | int | None) -> pd.Series:
    """Return each row's agent, spelled as the run does, or "" if it has none."""
    held = run.summary["model-agents"]
    if given is None and len(held) == 1 and fold_spelling(column) not in table.titles:
        given = held[0]
    if given is not None:
        return pd.Series(str(given), table.numbers.index)
    agents = table.text(table.find(column, "or give --agent, in Python agent="))
    agents = agents.map(respell(agents.unique(), run.summary["agents"]))
    is_empty = agents.isin(set(EMPTY_AGENT) - set(run.summary["agents"]))
    if is_empty.all():
        raise InputError(f"{table.where(0)} has no agent. Fill it in, or give --agent.")
    if is_empty.any():
        warnings.warn(
            f"{is_empty.sum():,} rows have no agent and get no prediction, the first at "
            f"{table.where(int(is_empty.argmax()))}. Fill it in, or give --agent.",
            stacklevel=1,
        )
    return agents.mask(is_empty, "")


def _shared_outputs(run: Run, model: Model, inputs: Tensor, agents: pd.Series) -> Tensor:
    """Return the shared model's outputs for the rows of unseen sites, with a warning.

    A run that has no shared model takes the mean of its sites' outputs.
    """
    summary, names = run.summary, agents.unique()
    if shared := summary.get("shared-model"):
        source, outputs = (
            "the shared model",
            model.outputs(inputs.new_tensor([shared]), inputs)[0].T,
        )
    else:
        held = summary["model-agents"] or summary["agents"]
        each = (module_of(run, model, name)(inputs).view(len(inputs), -1) for name in held)
        source, outputs = "the mean of the sites' models", sum(each, torch.zeros(())) / len(held)
    hint = suggestion(names[0], summary["agents"])
    warnings.warn(
        f"{len(agents):,} row(s) are from a site that the run has not seen ({listing(names, 5)}), "
        f"and are scored with {source}. {hint if hint.endswith('?') else ''}".strip(),
        stacklevel=1,
    )
    return outputs


def _readable(outputs: Tensor, model: Model, label: ColumnCode) -> pd.DataFrame:
    """Return the predictions in the label's own terms, and each class's probability."""
    predicted = model.objective.predict(outputs.T).tolist()
    if label.categories is None:
        values = [float(f"{value * label.scale + label.shift:.7g}") for value in predicted]
        return pd.DataFrame({"prediction": values})
    logits = outputs if outputs.shape[1] > 1 else nn.functional.pad(outputs, (1, 0))
    chances = logits.double().softmax(dim=1).round(decimals=6).numpy()
    found = pd.DataFrame(chances, columns=[f"probability-{name}" for name in label.categories])
    found.insert(0, "prediction", np.array(label.categories, object)[predicted])
    return found


def _with_own_classes(found: pd.DataFrame, label: ColumnCode) -> pd.DataFrame:
    """Convert predicted classes from text back to integers or booleans, if all classes are such.

    They can then be compared with the user's own labels.
    """
    names = label.categories or [""]
    if {name.lower() for name in names} <= {"false", "true"}:
        return found.assign(
            prediction=found["prediction"].map({n: n.lower() == "true" for n in names})
        )
    if all(name.lstrip("-").isdecimal() and str(int(name)) == name for name in names):
        return found.assign(prediction=pd.to_numeric(found["prediction"]))
    return found
