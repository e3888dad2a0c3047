"""The data module for users' files."""

from collections.abc import Callable
from pathlib import Path
from typing import Any, TypeVar

from torch_mcde.inputs import is_frame
from torch_mcde.lightning.data.base import RowsDataModule
from torch_mcde.tables import ReadOptions, Table, read_table
from torch_mcde.tables.frames import read_frame
from torch_mcde.tables.names import match_names
from torch_mcde.tables.photographs import full_ranges

T = TypeVar("T")


class TableDataModule(RowsDataModule):
    r"""The rows of a file, an image folder or a data frame. Later columns are matched to the fitted ones by name.

    Args:
        path: The rows to fit: a path or, from Python, a pandas, Polars or Arrow table.
        test_path: The rows to score, if they are not the same.
        label: The column that marks anomalies. It serves evaluation only.
        options: How to read the files, where the reader's guesses are wrong.
        batch_size: Rows in a training batch.

    Examples:
        >>> _ = Path("pumps.csv").write_text("flow,heat,fault\n1.5,20.5,0\n1.7,21.5,0\n0.2,90.5,1\n")
        >>> data = TableDataModule("pumps.csv", label="fault")
        >>> data.train_table.names
        ['flow', 'heat']
        >>> data.test_table.labels.tolist()
        [0, 0, 1]
    """

    def __init__(
        self,
        path: str | Path,
        *,
        test_path: str | Path | None = None,
        label: str | None = None,
        options: ReadOptions | None = None,
        batch_size: int = 64,
    ) -> None:
        super().__init__(batch_size)
        self.path = path
        self.test_path = test_path
        self.label = label
        self.options = options
        self._schema: Any = None  # of a checkpoint

    def state_dict(self) -> dict[str, Any]:
        return {"schema": self._fitted_schema()}

    def load_state_dict(self, state_dict: dict[str, Any]) -> None:
        self._schema = state_dict["schema"]

    def preparation(self) -> dict[str, Any]:
        return {"ranges": self._fitted_schema().get("ranges", {})} if self._is_folder() else {}

    def _follow(self, detector: Any) -> None:
        if self._schema is not None:
            return
        if self._is_folder() and detector.preparation != {}:
            self._schema = self._fitted_schema() | (detector.preparation or {"ranges": full_ranges(Path(self.path))})
        elif detector.preparation is None:  # the guesses about a table's columns have changed since
            self._schema = detector.input_schema
        if self._schema is not None:
            self._forget()

    def _is_folder(self) -> bool:
        return not is_frame(self.path) and Path(self.path).is_dir()

    def _fitted_schema(self) -> Any:
        return self._schema or self.train_table.schema

    def _read_train(self) -> Table:
        def read(label: str | None) -> Table:
            return self._read(self.path, label, self._schema)

        if self.test_path is None:
            return read(self.label)
        return read_with_optional_label(read, self.label, table_of=lambda table: table)

    def _read_test(self) -> Table:
        if self.test_path is None:
            return self.train_table
        return self._read(self.test_path, self.label, self._fitted_schema())

    def _read(self, path: str | Path, label: str | None, schema: Any) -> Table:
        if is_frame(path):
            return read_frame(path, schema, label=label, options=self.options)
        return read_table(str(path), label=label, columns=schema, options=self.options)


def read_with_optional_label(read: Callable[[str | None], T], label: str | None, table_of: Callable[[T], Table]) -> T:
    """Read a file that is only fitted, and so need not have the label. If it has, any fault stands."""
    try:
        return read(label)
    except ValueError:
        if not label:
            raise
        unlabelled = read(None)
        if _has_column(table_of(unlabelled), label):
            raise
        return unlabelled


def _has_column(table: Table, name: str) -> bool:
    """Say whether a table's file has this column, in any role. The name is matched as the reader matches it."""
    schema: Any = table.schema or {}
    features = [feature["name"] for feature in schema.get("features", [])]
    columns = [*features, *table.ids, *schema.get("unused", [])]
    spellings = [str(name), f"column {name}"]  # a file without a header has positions
    return bool(match_names(spellings, columns))
