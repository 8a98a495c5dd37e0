"""The encoding of a table from the `bounds` setting alone, so that it depends on no cell."""

import math

from flwr_fjdgd.errors import InputError
from flwr_fjdgd.names import in_order, is_number
from flwr_fjdgd.tables.encoding import SCALED_LIMIT, ColumnCode, Encoding
from flwr_fjdgd.tables.options import TableOptions
from flwr_fjdgd.tables.spelling import fold_spelling

BOUNDS_ADVICE = (
    "Write each column as NAME=LOW:HIGH or NAME=ONE/ANOTHER, as in age=18:90,label=ill/well."
)


def declared_encoding(options: TableOptions) -> Encoding:
    """Return the encoding that `options.bounds` declares, which uses only the columns it names.

    A range is scaled to ±2, and values outside it are clipped.
    """
    codes: dict[str, ColumnCode] = {}
    for code in map(_parse_bound, options.bounds):
        if codes.setdefault(fold_spelling(code.name), code) is not code:
            raise InputError(f"bounds names {code.name!r} twice. Remove one.")
    label = codes.pop(fold_spelling(options.label_column), None)
    for name in (options.agent_column, options.split_column, *options.ignore_columns):
        codes.pop(fold_spelling(name), None)
    if not label or not codes:
        lacking = "a feature" if label else f"the label-column, {options.label_column!r}"
        raise InputError(f"bounds lacks {lacking}. {BOUNDS_ADVICE}")
    return Encoding(features=list(codes.values()), label=label)


def _parse_bound(text: str) -> ColumnCode:
    name, _, values = (part.strip() for part in text.partition("="))
    ends = [end.strip() for end in values.split(":")]
    if name and len(ends) == 2 and all(map(is_number, ends)):
        low, high = map(float, ends)
        if not (low < high and math.isfinite(high - low)):
            raise InputError(
                f"bounds gives {name!r} the range {values}. Write the lower end first."
            )
        middle, scale = (low + high) / 2, (high - low) / (2 * SCALED_LIMIT)
        return ColumnCode(name=name, fill=middle, shift=middle, scale=scale, is_clipped=True)
    # A slash within a category is written twice.
    parts = (part.replace("\0", "/").strip() for part in values.replace("//", "\0").split("/"))
    if not name or len(categories := in_order(filter(None, parts))) < 2:
        raise InputError(f"bounds cannot read {text[:60]!r}. {BOUNDS_ADVICE}")
    return ColumnCode(name=name, categories=categories)
