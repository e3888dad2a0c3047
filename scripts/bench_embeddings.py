"""`OutlierScorer()` on embeddings of many classes, beside the detectors of pytorch-ood. One setting serves all sets.

    python scripts/bench_embeddings.py --data FOLDER [FOLDER ...] [--only plain labels ...] [--sets NAME ...]

Each folder has archives as `embed_classes.py` writes them. The peers need the "bench" extra, and get rows of unit
length, but for ViM and energy, which need the classifier's own features.
"""

import argparse
import logging
from collections import defaultdict
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import NamedTuple

import numpy as np
import torch
from common import print_header, print_row
from pytorch_ood.detector import KNN, RMD, EnergyBased, Mahalanobis, ViM
from sklearn.metrics import roc_auc_score
from torch import Tensor
from torch.nn.functional import normalize

from torch_mcde import OutlierScorer

ALARM_RATE = 0.05
CONTAMINATION = 0.05
MIN_ROWS_OF_CLASS = 150  # among the test rows, for its rate of false alarms to be told: the error is then 1.8 points


class Set(NamedTuple):
    name: str
    train: Tensor
    classes: Tensor  # from 0
    test: Tensor
    test_classes: Tensor  # -1 for an unseen one
    head: tuple[Tensor, Tensor] | None  # the weight and the bias of a classifier's last layer

    def training_on(self, rows: Tensor) -> "Set":
        return self._replace(train=self.train[rows], classes=self.classes[rows])

    def auroc(self, scores: Tensor) -> float:
        return 100 * roc_auc_score(self.test_classes < 0, scores)


def sets(folders: list[Path], names: list[str] | None) -> Iterator[Set]:
    for path in sorted((path for folder in folders for path in folder.glob("*.npz")), key=lambda path: path.name):
        with np.load(path) as archive:
            if archive["train"].ndim != 2 or (names and path.stem not in names):
                continue
            arrays = {name: torch.tensor(archive[name]) for name in archive}
        order = torch.randperm(len(arrays["train"]), generator=torch.Generator().manual_seed(0))
        seen, classes = arrays["train_classes"][order].unique(return_inverse=True)
        test_classes = torch.searchsorted(seen, arrays["test_classes"]).masked_fill(arrays["test_labels"], -1)
        head = (arrays["weight"].float(), arrays["bias"].float()) if "weight" in arrays else None
        yield Set(path.stem, arrays["train"][order].float(), classes, arrays["test"].float(), test_classes, head)


# Harder training sets


def with_sizes(data: Set, sizes: list[int]) -> Set:
    return data.training_on(torch.cat([(data.classes == k).nonzero()[:size, 0] for k, size in enumerate(sizes)]))


def few_rows(data: Set) -> Set:
    """About 200 rows, but at least six of each class."""
    count = len(data.classes.unique())
    return with_sizes(data, [max(6, 200 // count)] * count)


def long_tail(data: Set) -> Set:
    """The classes' sizes fall evenly, on a log scale, to a thirtieth."""
    count = len(data.classes.unique())
    ranks = torch.randperm(count, generator=torch.Generator().manual_seed(0)).tolist()
    return with_sizes(data, [max(2, int(len(data.train) / count / 30 ** (rank / (count - 1)))) for rank in ranks])


def near_copies(data: Set) -> Set:
    """1,200 rows, and 1,500 noisy copies of 400 of them, drawn by Zipf's law."""
    generator = torch.Generator().manual_seed(0)
    data = data.training_on(torch.arange(min(1200, len(data.train))))
    copied = torch.multinomial(1 / torch.arange(1.0, 401), 1500, replacement=True, generator=generator)
    noise = 0.1 * data.train.std(0) * torch.randn(1500, data.train.shape[1], generator=generator)
    train = torch.cat([data.train, data.train[copied] + noise])
    return data._replace(train=train, classes=torch.cat([data.classes, data.classes[copied]]))


# The figures of one set


def by_peer(detector: KNN | Mahalanobis, data: Set) -> float:
    detector.fit_features(normalize(data.train), data.classes)
    return data.auroc(detector.predict_features(normalize(data.test)))


def without_labels(data: Set) -> dict[str, float]:
    scorer = OutlierScorer(novelty=True, alarm_rate=ALARM_RATE).fit(data.train)
    result = scorer.score(data.test)
    return {
        "ours": data.auroc(result["score"]),
        "nearest neighbour": by_peer(KNN(None, k=1), data),
        "our false alarms, %": 100 * float(result["anomaly"][data.test_classes >= 0].float().mean()),
    }


def with_labels(data: Set) -> dict[str, float]:
    result = OutlierScorer(novelty=True, alarm_rate=ALARM_RATE).fit(data.train, classes=data.classes).score(data.test)
    figures = {
        "ours": data.auroc(result["score"]),
        "nearest neighbour": by_peer(KNN(None, k=1), data),
        "Mahalanobis++": by_peer(Mahalanobis(None), data),
        "relative Mahalanobis": by_peer(RMD(None), data),
        "ViM": np.nan,
        "energy": np.nan,
    }
    if data.head is not None:
        weight, bias = data.head
        vim = ViM(None, d=data.train.shape[1] // 2, w=weight, b=bias).fit_features(data.train, data.classes)
        figures["ViM"] = data.auroc(vim.predict_features(data.test))
        figures["energy"] = data.auroc(EnergyBased.score(data.test @ weight.T + bias))

    flags = 100 * result["anomaly"].float()
    of_classes = [flags[data.test_classes == k] for k in data.classes.unique()]
    rates = [float(own.mean()) for own in of_classes if len(own) >= MIN_ROWS_OF_CLASS]
    return figures | {
        "our false alarms, %": float(flags[data.test_classes >= 0].mean()),
        "lowest class": min(rates, default=np.nan),
        "highest class": max(rates, default=np.nan),
    }


def contaminated(data: Set) -> dict[str, float]:
    """Fit on rows of which 5% are of the unseen classes, and score those same rows."""
    unseen = data.test[data.test_classes < 0]
    unseen = unseen[torch.randperm(len(unseen), generator=torch.Generator().manual_seed(0))]
    normal = data.train[: int(len(unseen) / CONTAMINATION * (1 - CONTAMINATION))]
    x = torch.cat([normal, unseen[: round(len(normal) * CONTAMINATION / (1 - CONTAMINATION))]])
    data = data._replace(test_classes=-(torch.arange(len(x)) >= len(normal)).long())
    unit = normalize(x)
    distances = torch.cat([torch.cdist(rows, unit).topk(51, largest=False).values[:, 1:] for rows in unit.split(1000)])
    return {
        "ours": data.auroc(OutlierScorer().fit(x).fitted_scores()),
        "mean distance to 5": data.auroc(distances[:, :5].mean(1)),
        "mean distance to 50": data.auroc(distances.mean(1)),
    }


TASKS: dict[str, Callable[[Set], dict[str, float]]] = {
    "plain": without_labels,
    "labels": with_labels,
    "contaminated": contaminated,
    "few": lambda data: without_labels(few_rows(data)),
    "tail": lambda data: without_labels(long_tail(data)),
    "copies": lambda data: without_labels(near_copies(data)),
    "few-labels": lambda data: with_labels(few_rows(data)),
    "tail-labels": lambda data: with_labels(long_tail(data)),
}


def as_cell(value: float) -> str:
    return "" if np.isnan(value) else f"{value:.1f}"


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("--data", type=Path, nargs="+", required=True)
    parser.add_argument("--only", nargs="+", choices=TASKS, default=list(TASKS))
    parser.add_argument("--sets", nargs="+")
    args = parser.parse_args()
    logging.getLogger("pytorch_ood").setLevel(logging.ERROR)
    for task in args.only:
        columns = defaultdict(list)
        for data in sets(args.data, args.sets):
            figures = TASKS[task](data)
            if not columns:
                print_header(f"{task}: AUROC", ["Set", *figures])
            print_row([data.name, *map(as_cell, figures.values())])
            for name, value in figures.items():
                columns[name].append(value)
        print_row(["mean", *(as_cell(np.mean(values)) for values in columns.values())])


if __name__ == "__main__":
    main()
