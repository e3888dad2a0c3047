"""Making the features of columns whose roles are settled."""

import numpy as np

from torch_mcde.tables.columns import ParsedNumbers, as_text, map_cells
from torch_mcde.tables.convert.categories import find_category
from torch_mcde.tables.convert.decimal_marks import DecimalMarks
from torch_mcde.tables.convert.source import Source
from torch_mcde.tables.convert.summary import NUMBERS, NUMBERS_WITH_COMMA, Summary
from torch_mcde.tables.limits import check_limit
from torch_mcde.tables.phrases import name_rows
from torch_mcde.tables.raw import RawTable
from torch_mcde.tables.schema import MISSING, CategoryFeature, NumberFeature, Precision
from torch_mcde.tables.table import ReadOptions


class FeatureBuilder:
    """Gathers the features of a table of N rows, column by column.

    Its methods take a column's `name` in this table, which may be spelled otherwise than in the schema's `feature`.

    Attributes:
        raw: The table.
        notes: The list that gains a sentence for each column with unusable cells.
        marks: The columns' decimal marks.
        summary: What became of each column so far.
        features: The features so far, each `(N,)`.
        names: Their names.
        has_value: `(N,)`, True for the rows that have a value of their own in some feature.
    """

    def __init__(self, raw: RawTable, options: ReadOptions, notes: list[str], *, fills_gaps: bool = True) -> None:
        self._gaps = "Missing cells were filled with the fitted median" if fills_gaps else "Missing cells are skipped"
        self.raw = raw
        self.notes = notes
        self.marks = DecimalMarks(raw, options.decimal)
        self._bare_percent = options.bare_percent
        self.summary = Summary()
        self.features: list[np.ndarray] = []
        self.names: list[str] = []
        self.has_value = np.zeros(len(raw.rows), bool)
        self._unknown: dict[str, dict[int, str]] = {}

    def source(self, name: str) -> Source:
        """Return a column, with what is known of how it is written."""
        return Source(name, self.raw.columns[name], self.marks.of(name), self._bare_percent)

    def add_numbers(self, name: str, feature: NumberFeature, numbers: ParsedNumbers) -> None:
        """Add a column of numbers. Its missing and bad cells are filled, in place, with the fitted median."""
        if numbers.bad.any():
            cells = self.name_cells(name, numbers.bad)
            self.notes.append(f"{name}: not a finite number, so counted as missing, in {cells}.")
        missing = np.isnan(numbers.values)
        if missing.any():
            numbers.values[missing] = feature["fill"]
            self._unknown[feature["name"]] = dict.fromkeys(np.flatnonzero(missing).tolist(), MISSING)
            self.summary.add(self._gaps, f"{name} ({missing.sum():,})")

        self.features.append(numbers.values)
        self.names.append(feature["name"])
        self.has_value |= ~missing
        self.summary.add(NUMBERS_WITH_COMMA if self.marks.of(name) == "," else NUMBERS, name)

    def add_categories(self, name: str, feature: CategoryFeature) -> None:
        """Add a 0/1 feature for each fitted category of a column. A new category is 0 in all of them."""
        categories = feature["categories"]
        column = self.raw.columns[name]
        known = set(categories)
        words = map_cells(column, lambda text: find_category(text, known), object)
        check_limit("values", len(words) * (len(self.features) + len(categories)))
        indicators = [words == category for category in categories]
        is_new = ~np.any(indicators, axis=0)
        if is_new.any():
            texts = np.where(words[is_new] == "", MISSING, as_text(column).filter(is_new).to_numpy())
            self._unknown[feature["name"]] = dict(zip(np.flatnonzero(is_new).tolist(), texts.tolist(), strict=True))
            example = words[is_new][0] or MISSING
            self.notes.append(f"{name}: in no fitted category, in {name_rows(self.raw.rows[is_new], example)}.")

        self.features += indicators
        self.names += [f"{feature['name']}={category or MISSING}" for category in categories]
        self.has_value |= (words != "") & (is_new | (len(categories) > 1))  # a text that all rows have is no value
        self.summary.add("Categories, with a 0/1 feature for each", f"{name} ({len(categories)})")

    def name_cells(self, name: str, mask: np.ndarray) -> str:
        """Return a phrase with the rows of some cells of a column, and the text of the first."""
        first = self.raw.columns[name][int(mask.argmax())]
        return name_rows(self.raw.rows[mask], str(first))

    def unknown_cells(self, mask: np.ndarray) -> dict[str, dict[int, str]]:
        """Return `Table.unknown_cells` for some rows, by their places among those."""
        if mask.all():
            return self._unknown
        places = (np.cumsum(mask) - 1).tolist()
        by_column = {
            name: {places[row]: text for row, text in cells.items() if mask[row]}
            for name, cells in self._unknown.items()
        }
        return {name: cells for name, cells in by_column.items() if cells}

    def unrounded(self, mask: np.ndarray) -> dict[str, np.ndarray]:
        """Return `Table.unrounded` for some rows."""
        rows = slice(None) if mask.all() else mask  # which makes no copy
        features = zip(self.names, self.features, strict=True)
        return {name: values[rows] for name, values in features if (values.astype(np.float32) != values).any()}

    def matrix(self, mask: np.ndarray, precision: Precision) -> np.ndarray:
        """Return the features of some rows, side by side."""
        matrix = np.empty((np.count_nonzero(mask), len(self.features)), precision)
        for position, values in enumerate(self.features):
            matrix[:, position] = values[mask]
        return matrix
