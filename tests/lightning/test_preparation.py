"""A new data module prepares its files for a fitted detector as the training files were."""

import json

import numpy as np
import pytest
import torch
from lightning.pytorch import Trainer
from PIL import Image

from tests.encoders.models import save_text_model
from torch_mcde.encoders.text import embed_texts
from torch_mcde.lightning import ImageFolderDataModule, LatentAnomalyDetector, TableDataModule, TextDataModule


def trainer():
    quiet = dict.fromkeys(["logger", "enable_checkpointing", "enable_progress_bar", "enable_model_summary"], False)
    return Trainer(max_epochs=1, accelerator="cpu", devices=1, **quiet)


@pytest.mark.parametrize("module", [ImageFolderDataModule, TableDataModule])
def test_images_of_16_bits_get_the_fitted_range(tmp_path, module):
    pixels = np.random.default_rng(0).integers(1000, 2000, (8, 16, 16), dtype="uint16")
    for name, images in {"train": pixels, "later": pixels[:2] // 2 + 700}.items():
        (tmp_path / name).mkdir()
        for number, image in enumerate(images):
            Image.fromarray(image).save(tmp_path / name / f"{number}.png")
    channels = 3 if module is ImageFolderDataModule else 1
    detector = LatentAnomalyDetector(backbone=torch.nn.Conv2d(channels, 4, 4, stride=4))
    trainer().fit(detector, module(tmp_path / "train"))

    for black, white in (detector.preparation["ranges"]["I;16"], (0, 65535)):
        later = module(tmp_path / "later")
        trainer().predict(detector, later)
        [images] = next(iter(later.predict_dataloader()))
        np.testing.assert_allclose(images[0, 0], (pixels[0] // 2 + 700.0 - black) / (white - black), atol=1e-6)
        detector.preparation = None  # as in a released detector


def test_texts_get_the_fitted_preprocessing(tmp_path):
    model = save_text_model(tmp_path / "model")
    texts = ["the pump runs", "pump runs hot", "hot", "runs the pump"]
    (tmp_path / "a.txt").write_text("\n".join(texts))
    expected = embed_texts(texts, model, 4)
    detector = LatentAnomalyDetector("none")
    trainer().fit(detector, TextDataModule(tmp_path / "a.txt", model=model))
    (tmp_path / "model/sentence_bert_config.json").write_text(json.dumps({"max_seq_length": 3}))

    for preparation in (detector.preparation, None):  # the latter is a released detector's
        detector.preparation = preparation
        later = TextDataModule(tmp_path / "a.txt", model=model)
        trainer().predict(detector, later)
        torch.testing.assert_close(later.test_table.values, expected)
