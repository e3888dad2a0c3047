"""The data modules."""

import gzip

import pytest
import torch

from tests.encoders.models import save_text_model
from torch_mcde.encoders.text import embed_texts
from torch_mcde.lightning import (
    DigitsDataModule,
    FashionMNISTDataModule,
    TableDataModule,
    TextDataModule,
)


def test_only_the_scored_file_needs_the_label_column(tmp_path):
    train, test = tmp_path / "train.csv", tmp_path / "test.csv"
    train.write_text("a,b\n1.5,2\n3.5,1\n2.5,7\n")
    test.write_text("fault,b,a\n0,2,1.5\n1,9,0.5\n")
    data = TableDataModule(train, test_path=test, label="fault")
    assert data.test_table.values.tolist() == [[1.5, 2], [0.5, 9]]
    assert data.test_table.labels.tolist() == [0, 1]

    train.write_text("a,b,fault\n1.5,2,7\n3.5,1,3\n2.5,7,3\n")
    with pytest.raises(ValueError, match="which of the labels"):
        TableDataModule(train, test_path=test, label="fault").train_dataloader()


def test_the_label_is_matched_by_its_whole_name(tmp_path):
    train, test = tmp_path / "train.csv", tmp_path / "test.csv"
    train.write_text("a,default_rate\n1.5,2\n3.5,1\n2.5,7\n")
    test.write_text("fault,default_rate,a\n0,2,1.5\n1,9,0.5\n")
    assert TableDataModule(train, test_path=test, label="fault").train_table.names == ["a", "default_rate"]

    train.write_text("a,Is Fault\n1.5,7\n3.5,3\n2.5,3\n")
    with pytest.raises(ValueError, match="which of the labels"):
        TableDataModule(train, test_path=test, label="is_fault").train_dataloader()


def test_the_digits_are_fitted_on_normal_rows_and_scored_on_others():
    data = DigitsDataModule(anomaly=3)
    assert not data.train_table.labels.any()
    assert 0.05 < data.test_table.labels.float().mean() < 0.15
    assert not set(data.train_table.rows) & set(data.test_table.rows)


def test_fashion_mnist_keeps_one_class_for_training(tmp_path):
    with pytest.raises(FileNotFoundError, match="dataset-fashion-mnist"):
        FashionMNISTDataModule(tmp_path).train_dataloader()
    for part in ("train", "t10k"):
        pixels = b"".join(bytes([51 * image]) * 784 for image in range(4))
        (tmp_path / f"{part}-images-idx3-ubyte.gz").write_bytes(gzip.compress(bytes(16) + pixels))
        (tmp_path / f"{part}-labels-idx1-ubyte.gz").write_bytes(gzip.compress(bytes(8) + bytes([7, 2, 7, 1])))
    data = FashionMNISTDataModule(tmp_path, normal=7)
    assert data.train_table.values.mean((1, 2, 3)).tolist() == pytest.approx([0, 0.4])
    assert data.test_table.labels.tolist() == [0, 1, 0, 1]


def test_each_line_that_is_not_blank_is_a_row_with_its_number(tmp_path):
    model = save_text_model(tmp_path / "model")
    (tmp_path / "lines.txt").write_text("the pump runs\n \nhot\n")
    table = TextDataModule(tmp_path / "lines.txt", model=model).test_table
    assert table.rows == [1, 3]
    assert table.ids == {"text": ["the pump runs", "hot"]}
    torch.testing.assert_close(table.values, embed_texts(["the pump runs", "hot"], model, batch_size=2))

    (tmp_path / "blank.txt").write_text("\n \n")
    with pytest.raises(ValueError, match="holds no text"):
        TextDataModule(tmp_path / "blank.txt", model=model).train_dataloader()
