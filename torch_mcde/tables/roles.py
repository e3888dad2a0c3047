"""Which column is which: by name, and by what its cells hold."""

import re
from collections import Counter
from collections.abc import Collection
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from torch_mcde.tables.cells import FLAGS, as_text, number, numbers, word
from torch_mcde.tables.table import Frame, listing

_CATEGORIES = 20  # the most that are used unasked
_FORCED_CATEGORIES = 1000
_ID_NAME = re.compile(
    r"(.* )?(id|uuid|zip|zipcode|postcode|phone)|id .*|index( level \d+)?|idx|row|key|#|unnamed:? [01]"
)
_SERIAL_NAME = re.compile(r".* (no|nr|number|key|code|index)|.*id|no|nr|serial")
_DATE_NAME = re.compile(r"(.* )?(?<!to )(date|datetime|timestamp|datum)|date .*")
_MONTH = "(jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec)(r?uary|ch|il|e|y|ust|t|t?ember|ober)?"
_DATE = re.compile(rf"\d{{1,4}}([-/.])\d\d?\1\d{{1,4}}|\d{{4}}-\d\d$|\d\d?:\d\d|(\d\d?[ -])?{_MONTH}[ .-]+\d")


def _words(name: str) -> str:
    """Return "order id" for OrderID and for order_id."""
    name = re.sub(r"(?<=[a-z])(?=[A-Z])", " ", name).replace("_", " ")
    return word(name) or name


def match_names(wanted: list[str], names: Collection[str]) -> dict[str, str]:
    """Map each wanted name to the file's: the same, or else the only one that differs in case and spacing alone."""

    def key(name: str) -> str:
        return re.sub(r"[\s_]|(?<=\w)-", "", word(name) or name)

    found = {name: name for name in wanted if name in names}
    if len(found) < len(wanted):
        spare = {name: key(name) for name in names if name not in found}
        loose = {name: key(name) for name in wanted if name not in found}
        counts, owner = Counter([*spare.values(), *loose.values()]), {value: name for name, value in spare.items()}
        found |= {name: owner[value] for name, value in loose.items() if value in owner and counts[value] == 2}
    return found


def find_column(name: str, frame: Frame) -> str:
    """Return the column that a user means by a name, or by a position where there are no names."""
    name = f"column {name}" if str(name).isdecimal() and not frame.named else str(name)
    if found := match_names([name], frame.columns):
        return found[name]
    raise ValueError(f"it has no column {name!r}. Its columns are: {listing(list(frame.columns), 20)}.")


def _numeric_role(name: str, column: pa.ChunkedArray, values: np.ndarray) -> str | None:
    """Return why a column of numbers measures nothing, if it does not."""
    name, values = _words(name), values[~np.isnan(values)]
    if _DATE_NAME.fullmatch(name) and values.min() > 10_000:
        return "dates"
    if (values != values.round()).any() or (len(values) > 2 and np.isin(values, (0, 1)).all()):
        return None
    counter = len(values) >= 10 and (np.diff(values) == 1).all()
    serial = _SERIAL_NAME.fullmatch(name) and len(np.unique(values)) == len(values) >= 10
    texts = set(as_text(column[:1000]).to_pylist()) - {""}
    code = len({len(text) for text in texts}) == 1 and any(re.fullmatch(r"0\d{3,}|\d{16,}", text) for text in texts)
    return "ids" if counter or serial or code or _ID_NAME.fullmatch(name) else None


def _unit(sample: list[str]) -> str | None:
    """Return the unit of these cells, which is often empty, if they are numbers but for a few bad ones."""
    found = [number(text) for text in sample]
    units = Counter(cell[1] for cell in found if cell)
    unit = max(units.keys() - {""}, key=lambda unit: (units[unit], unit), default="")
    if 2 * units[unit] < len(sample) and unit[-1:].isalpha():
        unit = ""  # as in 5k or 12B among plain numbers
    bad = [text for text, cell in zip(sample, found, strict=True) if not cell or cell[1] not in ("", unit)]
    graded = len(set(sample)) <= min(_CATEGORIES, len(sample) // 2)  # such as 1, 2, 3 and 4+, which are categories
    few = len(bad) <= max(0 if graded else len(sample) // 5, len(sample) > 2)
    return unit if few or (len(set(bad)) <= 3 and len(set(sample)) > _CATEGORIES) else None


def choose_role(name: str, column: pa.ChunkedArray, decimal: str, *, forced: bool) -> tuple[dict[str, Any] | str, Any]:
    """Return a column's entry in the schema, or else why it is not used; and its ``numbers``, if they were read."""
    unit: str | None = ""
    if column.type == pa.string():
        present = column.filter(pc.not_equal(column, ""))
        spread = present.take(np.linspace(0, len(present) - 1, min(len(present), 500), dtype=int))
        try:
            spread.cast(pa.float64())
        except pa.ArrowInvalid:
            sample = [text for text in spread.to_pylist() if word(text)]
            unit = "" if {word(text) for text in sample} <= FLAGS.keys() else _unit(sample)
    if unit is not None:
        values, bad = numbers(column, decimal, unit)
        if np.isnan(values).all():
            return "text" if bad.any() else "empty", None
        if not forced and (reason := _numeric_role(name, column, values)):
            return reason, None
        feature = {"name": name, "fill": float(np.nanmedian(values))}
        return feature | ({"unit": unit} if unit else {}), (values, bad)
    distinct = pc.unique(as_text(column))
    categories = sorted({word(text) for text in distinct[: 5 * _FORCED_CATEGORIES].to_pylist()})
    if forced and (len(categories) > _FORCED_CATEGORIES or len(distinct) > 5 * _FORCED_CATEGORIES):
        raise ValueError(f"{name} has over {_FORCED_CATEGORIES:,} different texts, too many for --feature-column.")
    if not forced:
        if 2 * sum(bool(_DATE.match(word(text))) for text in sample) > len(sample):
            return "dates", None
        if _ID_NAME.fullmatch(_words(name)) or len(categories) == min(len(column), 5 * _FORCED_CATEGORIES):
            return "ids", None
        repeated = 2 * len(set(categories) - {""}) <= len(present) * len(sample) / len(spread)
        if not (repeated and 1 < len(categories) <= _CATEGORIES):
            mixed = 2 * sum(bool(number(text)) for text in sample) >= len(sample)
            return "a mix of numbers and text" if mixed else "text", None
    return {"name": name, "categories": categories}, None
