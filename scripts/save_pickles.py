"""Pickle one of each public object, with its results, for later releases to open.

The files go in tests/stored/vN/pickles, where N is the format version of the package that is imported.
"""

import copy
import pickle
from pathlib import Path
from typing import Any

import pandas as pd
import torch
from lightning.pytorch import Trainer
from torch import nn
from torch.utils.data import DataLoader

from torch_mcde import AdaptiveDensity, ChainClusters, MCDEDensity, OutlierScorer
from torch_mcde.lightning import Autoencoder, LatentAnomalyDetector, TableDataModule
from torch_mcde.sklearn import AdaptiveDensityEstimator, ChainClustering, DensityEstimator, OutlierDetector
from torch_mcde.state import FORMAT_VERSION

FOLDER = Path(__file__).parents[1] / "tests" / "stored" / f"v{FORMAT_VERSION}" / "pickles"

torch.manual_seed(0)
x, q = torch.rand(106, 3).square().add(0.01).split(100)


def save(name: str, thing: Any, **results: Any) -> None:
    """``thing`` is the object, or the bytes of its pickle."""
    content = thing if isinstance(thing, bytes) else pickle.dumps(thing)
    (FOLDER / f"{name}.pkl").write_bytes(content)
    torch.save({"x": x, "q": q, **results}, FOLDER / f"{name}.results")


@torch.no_grad()
def save_densities() -> None:
    bounded = {"bounds": [(0, None), None, (0, 2)], "per_dimension": True}
    densities = {
        "smooth": MCDEDensity().fit(x),
        "linear": MCDEDensity(interpolation="linear", boundary="transform", **bounded).fit(x),
        "updated": MCDEDensity().update(x[:50], capacity=80).update(x[50:]),
        "trained": MCDEDensity().fit(x),
    }
    densities["trained"].log_bandwidth += 0.3  # pickled before its normaliser has followed
    for name, density in densities.items():
        save(f"density-{name}", pickle.dumps(density), output=density(q), nll=density.nll())
    save("unfitted-density", MCDEDensity(kernel="exponential"), output=MCDEDensity(kernel="exponential").fit(x)(q))


@torch.no_grad()
def save_scorers() -> None:
    scorers = {
        "default": OutlierScorer(alarm_rate=0.1).fit(pd.DataFrame(x.numpy(), columns=["heat", "flow", "load"])),
        "calibrated": OutlierScorer(novelty=True, alarm_rate=0.1).fit(x[:70]).calibrate(x[70:]),
        "local": OutlierScorer(method="local", k=4, alarm_rate=0.1).fit(x),
        "trained": OutlierScorer(MCDEDensity(bandwidth=0.4, sharpness=1), alarm_rate=0.1).fit(x),
    }
    scorers["trained"].density.log_bandwidth += 0.3  # saved before its scores have followed
    for name, scorer in scorers.items():
        content, state = pickle.dumps(scorer), copy.deepcopy(scorer.state_dict())
        results = {"output": scorer(q), "p_value": scorer.p_value(q), "fitted_scores": scorer.fitted_scores()}
        save(f"scorer-{name}", content, state=state, **results)


def save_detectors() -> None:
    encoders = {"none": "none", "mlp": "mlp", "own": Autoencoder(nn.Linear(3, 2), nn.Linear(2, 3))}
    for name, encoder in encoders.items():
        detector = LatentAnomalyDetector(encoder, alarm_rate=0.1)
        quiet = {"logger": False, "enable_checkpointing": False, "enable_progress_bar": False}
        Trainer(max_epochs=2, devices=1, **quiet).fit(detector, DataLoader(x, batch_size=32))
        save(f"detector-{name}", detector, output=detector.score(q), fitted_scores=detector.fitted_scores())


def save_estimators() -> None:
    rows = torch.cat([q, x[:5]]).numpy()  # new rows and fitted ones
    estimators = {
        "density": DensityEstimator(),
        "outliers": OutlierDetector(contamination=0.1),
        "adaptive": AdaptiveDensityEstimator(),
    }
    for name, estimator in estimators.items():
        estimator.fit(x.numpy())
        save(f"sklearn-{name}", estimator, rows=torch.tensor(rows), output=torch.tensor(estimator.score_samples(rows)))


@torch.no_grad()
def save_values() -> None:
    """What the public calls return, and a data module that has read its file."""
    density = MCDEDensity().fit(x)
    data = TableDataModule(Path("rows.csv"))
    values = {
        "normalizer": density.normalizer(),
        "distribution": density.distribution(),
        "explanations": OutlierScorer().fit(x).explain(q),
        "table": data.train_table,
        "data_module": data,
    }
    explanations = [list(explanation) for explanation in values["explanations"]]
    results = {"log_z": density.normalizer().log_z, "output": density(q), "explanations": explanations}
    save("values", values, rows=data.train_table.values, **results)


@torch.no_grad()
def save_extensions() -> None:
    """An adaptive density and clusters, each with its state dict."""
    frame = pd.DataFrame((x + 3 * (x[:, :1] > 0.3)).numpy(), columns=["heat", "flow", "load"])
    rows = q + 3 * (q[:, :1] > 0.3)
    for name, module in {"adaptive": AdaptiveDensity(), "clusters": ChainClusters()}.items():
        module.fit(frame)
        save(f"module-{name}", module, state=module.state_dict(), rows=rows, output=module(rows))
    clusterer = ChainClustering().fit(frame.to_numpy())
    save("clusterer", clusterer, rows=rows, output=torch.tensor(clusterer.predict(rows.numpy())))


if __name__ == "__main__":
    import contextlib

    FOLDER.mkdir()  # fails if it exists: saved files are never replaced
    with contextlib.chdir(FOLDER.parent):
        for save_some in (save_densities, save_scorers, save_detectors, save_estimators, save_values, save_extensions):
            save_some()
