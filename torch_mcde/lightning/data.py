"""Data modules: a user's files, the digits, Fashion-MNIST, and text through a Hugging Face model."""

import functools
import gzip
from pathlib import Path
from typing import Any

import numpy as np
import torch
from lightning.pytorch import LightningDataModule
from torch import Tensor
from torch.utils.data import DataLoader, TensorDataset

from torch_mcde.lightning.batches import batch_rows
from torch_mcde.tables import ReadOptions, Table, read_table


class _Rows(TensorDataset):
    """Takes a batch with one index operation, not row by row."""

    def __getitems__(self, indices: list[int]) -> list[Tensor]:
        index = torch.tensor(indices, device="cpu")
        return [tensor[index] for tensor in self.tensors]


class RowsDataModule(LightningDataModule):
    """Rows in memory: ``train_table`` is fitted without its labels, and ``test_table`` is scored."""

    def __init__(self, batch_size: int) -> None:
        super().__init__()
        self.batch_size = batch_size

    @functools.cached_property
    def train_table(self) -> Table:
        return self._read(train=True)

    @functools.cached_property
    def test_table(self) -> Table:
        return self._read(train=False)

    def _read(self, train: bool) -> Table:
        raise NotImplementedError

    def train_dataloader(self) -> DataLoader:
        return DataLoader(_Rows(self.train_table.values), batch_size=self.batch_size, shuffle=True, collate_fn=list)

    def test_dataloader(self) -> DataLoader:
        values, labels = self.test_table.values, self.test_table.labels
        rows = _Rows(values) if labels is None else _Rows(values, labels)
        return DataLoader(rows, batch_size=batch_rows(values), collate_fn=list)

    def val_dataloader(self) -> DataLoader:
        return self.test_dataloader()

    def predict_dataloader(self) -> DataLoader:
        return self.test_dataloader()


class TableDataModule(RowsDataModule):
    """The rows of a file or an image folder. With a checkpoint, columns are matched to its own by name.

    Args:
        path: The rows to fit.
        test_path: The rows to score, if they are not the same.
        label: The column that marks anomalies. It serves evaluation only.
        options: How to read the files, where the reader's guesses are wrong.
        batch_size: Rows in a training batch.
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
        self.path, self.test_path, self.label, self.options = path, test_path, label, options
        self._schema: Any = None

    def _read(self, train: bool) -> Table:
        if not train and self.test_path is None:
            return self.train_table
        path, schema = (self.path, self._schema) if train else (self.test_path, self.state_dict()["schema"])
        read = functools.partial(read_table, str(path), columns=schema, options=self.options)
        try:
            return read(label=self.label)
        except ValueError:
            if not (train and self.test_path and self.label):
                raise
            table = read()  # a file that is only fitted need not have the label, but must not use it as a feature
            if any(self.label.strip().casefold() in name.casefold() for name in table.names):
                raise
            return table

    def state_dict(self) -> dict[str, Any]:
        return {"schema": self._schema or self.train_table.schema}

    def load_state_dict(self, state_dict: dict[str, Any]) -> None:
        self._schema = state_dict["schema"]


def _table(values: Tensor, labels: Tensor | None, rows: Tensor, note: str, **ids: list[str]) -> Table:
    names = [str(index) for index in range(values[0].numel())]
    return Table(values=values, names=names, labels=labels, rows=rows.tolist(), ids=ids, notes=[note], schema=None)


def _check_class(name: str, value: int) -> int:
    if value not in range(10):
        raise ValueError(f"{name} must be one of 0 to 9 (got {value}).")
    return value


class DigitsDataModule(RowsDataModule):
    """scikit-learn's 8 x 8 digits: 70% of them, less one digit, are fitted, and the other 30% are scored.

    Args:
        anomaly: The digit that training never sees.
        batch_size: Rows in a training batch.
    """

    def __init__(self, *, anomaly: int = 0, batch_size: int = 64) -> None:
        super().__init__(batch_size)
        self.anomaly = _check_class("anomaly", anomaly)

    def _read(self, train: bool) -> Table:
        from sklearn.datasets import load_digits

        pixels, digits = map(torch.tensor, load_digits(return_X_y=True))
        labels = (digits == self.anomaly).long()
        order = torch.randperm(len(pixels), generator=torch.Generator().manual_seed(0))
        seen, unseen = order.tensor_split([int(0.7 * len(order))])
        rows = (seen[labels[seen] == 0] if train else unseen).sort().values
        note = f"scikit-learn's digits, with {self.anomaly} held out of training as the anomaly"
        return _table(pixels[rows].float().view(-1, 1, 8, 8) / 16, labels[rows], rows, note)


class FashionMNISTDataModule(RowsDataModule):
    """One-class Fashion-MNIST: one class's training images are fitted, and all test images are scored.

    Args:
        root: The folder with the data set's four .gz files. The default is that of Debian's package.
        normal: The normal class, from 0 to 9.
        batch_size: Rows in a training batch.
    """

    def __init__(
        self, root: str | Path = "/usr/share/datasets/fashion-mnist", *, normal: int = 0, batch_size: int = 64
    ) -> None:
        super().__init__(batch_size)
        self.root, self.normal = Path(root), _check_class("normal", normal)

    def _bytes(self, name: str, header: int) -> Tensor:
        if not (path := self.root / f"{name}-ubyte.gz").is_file():
            raise FileNotFoundError(
                f"{path} is missing. Install Debian's dataset-fashion-mnist, or set root to a folder with "
                "the files of github.com/zalandoresearch/fashion-mnist."
            )
        return torch.tensor(np.frombuffer(gzip.decompress(path.read_bytes()), np.uint8, offset=header))

    def _read(self, train: bool) -> Table:
        part = "train" if train else "t10k"
        images = self._bytes(f"{part}-images-idx3", 16).view(-1, 1, 28, 28)
        labels = (self._bytes(f"{part}-labels-idx1", 8) != self.normal).long()
        rows = torch.arange(len(labels))[labels == 0 if train else ...]
        return _table(images[rows] / 255, labels[rows], rows, f"Fashion-MNIST, with class {self.normal} as normal")


class TextDataModule(RowsDataModule):
    """The lines of a UTF-8 file, as mean token embeddings of a Hugging Face model. Needs the text extra.

    Args:
        path: The texts to fit, one on each line.
        test_path: The texts to score, if they are not the same.
        model: The model's name or folder.
        batch_size: Rows in a batch.
    """

    def __init__(
        self,
        path: str | Path,
        *,
        test_path: str | Path | None = None,
        model: str = "sentence-transformers/all-MiniLM-L6-v2",
        batch_size: int = 64,
    ) -> None:
        super().__init__(batch_size)
        self.path, self.test_path, self.model = path, test_path, model

    @torch.no_grad()
    def _read(self, train: bool) -> Table:
        if not train and self.test_path is None:
            return self.train_table
        try:
            from transformers import AutoModel, AutoTokenizer
        except ImportError as error:
            raise ImportError("Text needs transformers: install torch-mcde with its [text] extra.") from error
        path = Path(str(self.path if train else self.test_path))
        lines = dict(enumerate(path.read_text(encoding="utf-8-sig").split("\n"), start=1))
        if not (rows := [row for row, line in lines.items() if line.strip()]):
            raise ValueError(f"{path} holds no text.")
        texts, embeddings = [lines[row] for row in rows], []
        tokenizer = AutoTokenizer.from_pretrained(self.model)
        network = AutoModel.from_pretrained(self.model, use_safetensors=True)
        for start in range(0, len(texts), self.batch_size):
            tokens = tokenizer(
                texts[start : start + self.batch_size], padding=True, truncation=True, return_tensors="pt"
            )
            mask = tokens["attention_mask"].unsqueeze(2)
            embeddings.append((network(**tokens).last_hidden_state * mask).sum(1) / mask.sum(1))
        note = f"each line that is not blank was embedded by {self.model}"
        return _table(torch.cat(embeddings), None, torch.tensor(rows), note, text=texts)
