"""The data module for lines of text."""

import dataclasses
import functools
from pathlib import Path
from typing import Any

import numpy as np

from torch_mcde.encoders.pretrained import TEXT_MODEL, Identity
from torch_mcde.encoders.text import TextEncoder
from torch_mcde.lightning.data.base import RowsDataModule
from torch_mcde.state import FORMAT_VERSION
from torch_mcde.tables import ReadOptions, Table
from torch_mcde.tables.phrases import name_rows
from torch_mcde.tables.texts import read_texts


class TextDataModule(RowsDataModule):
    """The lines of a file or the cells of a column, as embeddings of a Hugging Face model.

    It needs the `pretrained` extra. A sentence model's own pooling, length and prefix are followed. A checkpoint
    records those with the model's name and revision, and refuses other weights.

    Args:
        path: The texts to fit.
        test_path: The texts to score, if they are not the same.
        model: The model's name or folder.
        batch_size: Rows in a batch.
        column: The column that holds the texts, in any file that `read_table` takes. None takes each line for a text.
        label: The column that marks anomalies among the texts to score. It serves evaluation only.
        options: How to read the files, where the reader's guesses are wrong.
        prefix: What to put before each text, in place of the model's own prefix.

    Examples:
        >>> data = TextDataModule("normal.txt", test_path="today.txt")  # nothing is read until a loader is asked for
    """

    # Released pickles lack these.
    column: str | None = None
    label: str | None = None
    options: ReadOptions | None = None
    prefix: str | None = None
    _fitted_model: Identity | None = None  # of a checkpoint
    _as_in_version_2 = True

    def __init__(
        self,
        path: str | Path,
        *,
        test_path: str | Path | None = None,
        model: str = TEXT_MODEL,
        batch_size: int = 64,
        column: str | None = None,
        label: str | None = None,
        options: ReadOptions | None = None,
        prefix: str | None = None,
    ) -> None:
        super().__init__(batch_size)
        self.path = path
        self.test_path = test_path
        self.model = model
        self.column = column
        self.label = label
        self.options = options
        self.prefix = prefix
        self._as_in_version_2 = False

    @property
    def model_identity(self) -> Identity:
        """The name and the revision of the model, a hash of its weights, and its preprocessing."""
        return self._encoder.identity

    def state_dict(self) -> dict[str, Any]:
        return {"format_version": FORMAT_VERSION, "model": self.model_identity, "column": self.column}

    def load_state_dict(self, state_dict: dict[str, Any]) -> None:
        self._take_model(state_dict["model"])

    def preparation(self) -> dict[str, Any]:
        return {"model": self.model_identity}

    def _follow(self, detector: Any) -> None:
        if "model" in (detector.preparation or {}):
            self._take_model(detector.preparation["model"])
        elif detector.preparation is None and self._fitted_model is None and not self._as_in_version_2:
            self._as_in_version_2 = True
            self._forget("_encoder")

    def _take_model(self, fitted: Identity) -> None:
        if "_encoder" in vars(self) and fitted not in (self._fitted_model, self.model_identity):
            self._forget("_encoder")
        self._fitted_model = fitted

    @functools.cached_property
    def _encoder(self) -> TextEncoder:
        return TextEncoder(self.model, self._fitted_model, prefix=self.prefix, as_in_version_2=self._as_in_version_2)

    def _read_train(self) -> Table:
        return self._read(self.path, self.label if self.test_path is None else None)

    def _read_test(self) -> Table:
        if self.test_path is None:
            return self.train_table
        return self._read(self.test_path, self.label)

    def _read(self, path: str | Path, label: str | None) -> Table:
        found = read_texts(Path(path), column=self.column, label=label, options=self.options)
        embeddings, is_cut = self._encoder.embed(found.texts, self.batch_size)
        source = "line that is not blank" if self.column is None else f"text in {self.column}"
        after = f", after the prefix {self._encoder.prefix!r}" if self._encoder.prefix else ""
        notes = [f"Each {source} was embedded by {self.model}{after}.", *found.table.notes]
        if any(is_cut):
            rows = name_rows(np.array(found.table.rows)[is_cut])
            notes.append(f"Too long, so cut after {self._encoder.max_length:,} tokens, with the rest unread: {rows}.")
        return dataclasses.replace(
            found.table,
            values=embeddings,
            names=[str(index) for index in range(embeddings.shape[1])],
            notes=notes,
        )
