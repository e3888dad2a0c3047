"""Each test of the reader works in a folder of its own."""

import pytest

from torch_mcde.tables import ReadOptions, read_table


@pytest.fixture(autouse=True)
def _workplace(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


@pytest.fixture
def read(tmp_path):
    def read(content, label=None, columns=None, name="file.csv", **options):
        (tmp_path / name).write_bytes(content if isinstance(content, bytes) else content.encode())
        return read_table(tmp_path / name, label=label, columns=columns, options=ReadOptions(**options))

    return read
