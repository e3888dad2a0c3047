"""Two CPU processes under DDP, on 101 rows, which do not split evenly. This file is also their script."""

import os
import subprocess
import sys
from pathlib import Path

import pytest
import torch
from lightning.pytorch import Trainer
from lightning.pytorch.callbacks import EMAWeightAveraging
from sklearn.metrics import roc_auc_score
from torch import nn
from torch.utils.data import DataLoader, DistributedSampler, TensorDataset

from tests.lightning.runs import Stream
from tests.lightning.runs import trainer as quiet_trainer
from torch_mcde import OutlierScorer
from torch_mcde.lightning import Autoencoder, LatentAnomalyDetector

TRAIN, NEW = torch.randn(2, 101, 5, generator=torch.Generator().manual_seed(0))
LABELS = (torch.arange(101) % 4 == 0).long()
KINDS = ["mlp", "none", "batch-norm", "frozen"]


def make(kind):
    if kind == "batch-norm":
        return LatentAnomalyDetector(
            Autoencoder(nn.Sequential(nn.Linear(5, 3), nn.BatchNorm1d(3)), nn.Linear(3, 5)), alarm_rate=0.1
        )
    if kind == "frozen":
        return LatentAnomalyDetector(nn.Linear(5, 3), scorer=OutlierScorer(novelty=True), alarm_rate=0.1)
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


def work_on_other_loaders(folder):
    rank = torch.distributed.get_rank()
    loaders = {
        "list": DataLoader(TRAIN, 8, sampler=list(range(60))),
        "own-sampler": DataLoader(TRAIN, 8, sampler=DistributedSampler(TRAIN, shuffle=False)),
        "whole-stream": DataLoader(Stream(TRAIN), 8),
        "split-stream": DataLoader(Stream(TRAIN[50 * rank : 50 * rank + 50]), 8),
    }
    result = {}
    for name, loader in loaders.items():
        detector = make("none")
        trainer = quiet_trainer(devices=2, strategy="ddp")
        trainer.fit(detector, loader)
        result[name] = detector.scorer.density.points
    predicted = trainer.predict(detector, [DataLoader(NEW[:31], 4), DataLoader(Stream(NEW), 4)])
    result["predicted"] = [joined["score"] for (joined,) in predicted]
    result["expected"] = [detector(NEW[:31]), detector(NEW)]

    detector = make("batch-norm")
    trainer = quiet_trainer(devices=2, strategy="ddp", max_epochs=2, callbacks=[EMAWeightAveraging(decay=0.5)])
    trainer.fit(detector, DataLoader(TRAIN, 17), [DataLoader(NEW, 10), DataLoader(NEW[:7], 10)])
    result["averaged"] = [detector.scorer.density.points, detector.encode(TRAIN).detach()]
    torch.save(result, folder / f"loaders-{rank}.pt")


def spawn(folder):
    detector = make("mlp")
    trainer = quiet_trainer(devices=2, strategy="ddp_spawn", max_epochs=2)
    trainer.fit(detector, DataLoader(TRAIN, 17, shuffle=True))
    trainer.save_checkpoint(folder / "model.ckpt")


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    return run_script(tmp_path_factory.mktemp("ddp"), "ddp")


def run_script(folder, strategy):
    root = Path(__file__).parents[2]
    environment = os.environ | {"OMP_NUM_THREADS": "1", "MASTER_ADDR": "127.0.0.1", "PYTHONPATH": str(root)}
    command = [sys.executable, __file__, str(folder), strategy]
    done = subprocess.run(command, env=environment, cwd=folder, capture_output=True, text=True, timeout=600)
    assert done.returncode == 0, done.stderr
    return folder


@pytest.mark.slow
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


def test_two_processes_store_each_drawn_row_once(folder):
    for rank in (0, 1):
        result = torch.load(folder / f"loaders-{rank}.pt", weights_only=True)
        for name, count in {"list": 60, "own-sampler": 101, "whole-stream": 101, "split-stream": 100}.items():
            assert torch.equal(result[name], TRAIN[:count]), name
        torch.testing.assert_close(result["predicted"], result["expected"], rtol=1e-4, atol=1e-4)
        torch.testing.assert_close(*result["averaged"])


@pytest.mark.slow
def test_the_main_process_saves_after_ddp_spawn(tmp_path):
    run_script(tmp_path, "ddp_spawn")
    detector = LatentAnomalyDetector.load_from_checkpoint(tmp_path / "model.ckpt", weights_only=True)
    torch.testing.assert_close(detector.scorer.density.points, detector.encode(TRAIN).detach())


if __name__ == "__main__":
    out, strategy = Path(sys.argv[1]), sys.argv[2]
    if strategy == "ddp_spawn":
        spawn(out)
    else:
        work(out)
        work_on_other_loaders(out)
