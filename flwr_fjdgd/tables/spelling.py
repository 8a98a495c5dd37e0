"""Normalizing names, so that different spellings of one name match."""

import re
import unicodedata
from collections import Counter
from collections.abc import Collection, Iterable
from decimal import Decimal


def fold_spelling(name: str) -> str:
    """Return a name case-folded and with single spaces, the form in which columns are matched."""
    return " ".join(name.split()).casefold()


def canonical(name: str) -> str:
    """Return the normal form that spellings of a name share: Bern and BERN, or 1, 01 and 1.0."""
    name = fold_spelling(unicodedata.normalize("NFKC", name)).rstrip(".")
    is_number = re.fullmatch(r"-?[0-9]{1,20}([.,][0-9]{1,2})?", name)
    return str(Decimal(name.replace(",", ".")).normalize()) if is_number else name


def respell(found: Iterable[str], known: Collection[str]) -> dict[str, str]:
    """Map each found name to the one known name that it is a spelling of, or else to itself."""
    spellings = {name: name for name in found}
    if strangers := spellings.keys() - set(known):
        counts = Counter(map(canonical, known))
        only = {key: name for name in known if counts[key := canonical(name)] == 1}
        spellings |= {name: only.get(canonical(name), name) for name in strangers}
    return spellings
