"""Two CPU processes under DDP, on 101 rows, which do not split evenly. This file is also their script."""

import os
import subprocess
import sys
from pathlib import Path

import pytest
import torch
from lightning.pytorch import Trainer
from sklearn.metrics import roc_auc_score
from torch import nn
from torch.utils.data import DataLoader, TensorDataset

from torch_mcde import OutlierScorer
from torch_mcde.lightning import Autoencoder, LatentAnomalyDetector

TRAIN, NEW = torch.randn(2, 101, 5, generator=torch.Generator().manual_seed(0))
LABELS = (torch.arange(101) % 4 == 0).long()
KINDS = ["mlp", "none", "batch-norm"]


def make(kind):
    if kind == "batch-norm":
        return LatentAnomalyDetector(
            Autoencoder(nn.Sequential(nn.Linear(5, 3), nn.BatchNorm1d(3)), nn.Linear(3, 5)), alarm_rate=0.1
        )
    return LatentAnomalyDetector(kind, latent_dim=3, alarm_rate=0.1)


def work(folder):
    for kind in KINDS:
        switches = ["logger", "enable_checkpointing", "enable_progress_bar", "enable_model_summary"]
        trainer = Trainer(max_epochs=2, accelerator="cpu", devices=2, strategy="ddp", **dict.fromkeys(switches, False))
        detector, loader = make(kind), DataLoader(TensorDataset(NEW, LABELS), batch_size=10)
        trainer.fit(detector, DataLoader(TRAIN, batch_size=17, shuffle=True), loader)
        result = {
            "auroc": trainer.callback_metrics["val_auroc"],
            "state": {name: value.clone() for name, value in detector.state_dict().items()},
            "predicted": trainer.predict(detector, loader)[0],
            "few": trainer.predict(detector, DataLoader(NEW[:5]))[0],
        }
        torch.save(result, folder / f"{kind}-{trainer.global_rank}.pt")


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    folder = tmp_path_factory.mktemp("ddp")
    environment = os.environ | {"OMP_NUM_THREADS": "1", "MASTER_ADDR": "127.0.0.1"}
    command = [sys.executable, __file__, str(folder)]
    done = subprocess.run(command, env=environment, cwd=folder, capture_output=True, text=True, timeout=600)
    assert done.returncode == 0, done.stderr
    return folder


def test_two_processes_equal_one(folder):
    for kind in KINDS:
        first, second = (torch.load(folder / f"{kind}-{rank}.pt", weights_only=True) for rank in (0, 1))
        torch.testing.assert_close(first, second, rtol=0, atol=0)

        detector = make(kind).requires_grad_(False)
        detector.load_state_dict(first["state"])
        alone = OutlierScorer(novelty=True).fit(detector.encode(TRAIN))
        assert len(detector.scorer.density.points) == 101
        torch.testing.assert_close(detector.fitted_scores()["density"], alone.fitted_scores(), rtol=1e-3, atol=1e-3)

        scores = detector(NEW)
        torch.testing.assert_close(first["predicted"]["score"], scores, rtol=1e-4, atol=1e-4)
        torch.testing.assert_close(first["few"]["score"], scores[:5], rtol=1e-4, atol=1e-4)
        assert torch.equal(first["predicted"]["label"], LABELS)
        assert first["auroc"].item() == pytest.approx(roc_auc_score(LABELS, first["predicted"]["score"]))


if __name__ == "__main__":
    work(Path(sys.argv[1]))
