"""The data module for lines of text."""

from pathlib import Path

from torch_mcde.encoders.text import embed_texts
from torch_mcde.lightning.data.base import RowsDataModule, unnamed_table
from torch_mcde.tables import Table


class TextDataModule(RowsDataModule):
    """The lines of a UTF-8 file, as mean token embeddings of a Hugging Face model. Needs the text extra.

    Args:
        path: The texts to fit, one on each line.
        test_path: The texts to score, if they are not the same.
        model: The model's name or folder.
        batch_size: Rows in a batch.

    Examples:
        >>> data = TextDataModule("normal.txt", test_path="today.txt")  # nothing is read until a loader is asked for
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
        self.path = path
        self.test_path = test_path
        self.model = model

    def _read_train(self) -> Table:
        return self._read(Path(self.path))

    def _read_test(self) -> Table:
        if self.test_path is None:
            return self.train_table
        return self._read(Path(self.test_path))

    def _read(self, path: Path) -> Table:
        lines = path.read_text(encoding="utf-8-sig").split("\n")
        text_by_line = {number: line for number, line in enumerate(lines, start=1) if line.strip()}
        if not text_by_line:
            raise ValueError(f"{path} holds no text.")
        texts = list(text_by_line.values())
        embeddings = embed_texts(texts, self.model, self.batch_size)
        note = f"each line that is not blank was embedded by {self.model}"
        return unnamed_table(embeddings, rows=list(text_by_line), ids={"text": texts}, note=note)
