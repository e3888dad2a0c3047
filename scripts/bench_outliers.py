"""`OutlierScorer()` beside its peers, with one setting for all sets, and its rate of false alarms.

    python scripts/bench_outliers.py --data DIR [--seeds 3] [--only auroc alarms] [--methods ours forest]

DIR has the folders tabular/ and embeddings/ with ADBench's .npz files, and oddbench/ with OddBench's. ECOD and KCM
need the "bench" extra.
"""

import argparse
import time
import warnings
from collections import defaultdict
from collections.abc import Callable, Iterator
from pathlib import Path

import numpy as np
from common import adbench_sets, default_scores, novelty_split, oddbench_sets, print_header, print_row
from sklearn.ensemble import IsolationForest
from sklearn.metrics import roc_auc_score
from sklearn.neighbors import LocalOutlierFactor, NearestNeighbors
from sklearn.preprocessing import StandardScaler

from torch_mcde import OutlierScorer

KINDS = ("oddbench", "tabular", "embeddings")

Rows = np.ndarray
Method = Callable[[Rows, Rows | None], np.ndarray]  # scores the new rows or, without any, the fitted ones


def forest(x: Rows, q: Rows | None) -> np.ndarray:
    return -IsolationForest(random_state=0).fit(x).score_samples(x if q is None else q)


def standardized(method: Method) -> Method:
    def run(x: Rows, q: Rows | None) -> np.ndarray:
        scaler = StandardScaler().fit(x)
        return method(scaler.transform(x), None if q is None else scaler.transform(q))

    return run


def knn(x: Rows, q: Rows | None) -> np.ndarray:
    return NearestNeighbors(n_neighbors=5).fit(x).kneighbors(q)[0][:, -1]


def lof(x: Rows, q: Rows | None) -> np.ndarray:
    model = LocalOutlierFactor(20, novelty=q is not None).fit(x)
    return -(model.negative_outlier_factor_ if q is None else model.score_samples(q))


def ecod(x: Rows, q: Rows | None) -> np.ndarray:
    from pyod.models.ecod import ECOD

    model = ECOD().fit(x)
    return model.decision_scores_ if q is None else model.decision_function(q)


def kcm(x: Rows, q: Rows | None) -> np.ndarray:
    from karkcm import make_kcm_pipeline

    pipeline = make_kcm_pipeline().set_params(kcm__random_state=0).fit(x)
    scores = pipeline.anomaly_score(x if q is None else q)
    if q is None:  # as its own fit_predict does, leave its reference rows out of their scores
        scores[pipeline[-1].reference_indices_] = -pipeline[-1].loo_score_samples_
    return scores


METHODS = {
    "ours": default_scores,
    "forest": forest,
    "kNN": standardized(knn),
    "LOF": standardized(lof),
    "ECOD": ecod,
    "KCM": kcm,
}


def tasks(folder: Path, novelty: bool, seeds: int) -> Iterator[tuple[str, Rows, Rows | None, np.ndarray]]:
    """Yield each set's name, the rows to fit, any new rows to score, and the labels of the scored rows."""
    if folder.name == "oddbench":  # it comes split, so there is one run
        for name, train, test, labels in oddbench_sets(folder):
            if novelty:
                yield name, train, test, labels
            else:
                yield name, np.concatenate([train, test]), None, np.concatenate([np.zeros(len(train), bool), labels])
        return
    for seed in range(seeds):
        for name, x, labels in adbench_sets(folder, seed):
            if novelty:
                yield name, *novelty_split(x, labels)
            else:
                yield name, x, None, labels


def auroc(folder: Path, novelty: bool, seeds: int, methods: list[str]) -> None:
    aurocs: dict[str, list[list[float]]] = defaultdict(list)
    seconds: dict[str, list[list[float]]] = defaultdict(list)
    for name, x, new, labels in tasks(folder, novelty, seeds):
        aurocs[name].append([])
        seconds[name].append([])
        for method in methods:
            start = time.process_time()
            scores = METHODS[method](x, new)
            seconds[name][-1].append(time.process_time() - start)
            aurocs[name][-1].append(100 * roc_auc_score(labels, scores))

    print_header(f"AUROC: {folder.name}, {'novelty' if novelty else 'contaminated'}", ["set", *methods])
    table = np.array([np.mean(runs, axis=0) for runs in aurocs.values()])
    for name, row in [*zip(aurocs, table, strict=True), ("**mean**", table.mean(0))]:
        print_row([name, *(f"{value:.1f}" for value in row)])
    leads = table[:, :1] - table[:, 1:]
    print_row(["wins : losses", "", *(f"{(lead > 0.1).sum()} : {(lead < -0.1).sum()}" for lead in leads.T)])
    total = sum(np.mean(runs, axis=0) for runs in seconds.values())
    print_row(["CPU seconds", *(f"{value:.1f}" for value in np.atleast_1d(total))])


def alarms(data: Path) -> None:
    """Fit on half of a set's normal rows, drawn at random, and count the alarms on the other half."""
    header = ["set", "rows a side", "repeated, %", "novelty", "default"]
    print_header("Fresh normal rows flagged at alarm_rate=0.05, %", header)
    for kind in KINDS:
        for name, x, _, labels in tasks(data / kind, novelty=False, seeds=1):
            normal = np.random.default_rng(0).permutation(x[~labels])
            fitted, fresh = np.array_split(normal, 2)
            repeated = 1 - len(np.unique(fitted, axis=0)) / len(fitted)
            scorers = [OutlierScorer(novelty=flag, alarm_rate=0.05).fit(fitted) for flag in (True, False)]
            rates = [f"{100 * scorer.predict(fresh).float().mean():.1f}" for scorer in scorers]
            print_row([name, len(fitted), f"{100 * repeated:.0f}", *rates])


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("--data", type=Path, required=True)
    parser.add_argument("--seeds", type=int, default=3, help="shuffles to average over")
    parser.add_argument("--only", nargs="+", choices=["auroc", "alarms"], default=["auroc", "alarms"])
    parser.add_argument("--methods", nargs="+", choices=METHODS, default=list(METHODS))
    args = parser.parse_args()
    warnings.filterwarnings("ignore", module="sklearn|pyod|karkcm")
    if "auroc" in args.only:
        for kind in KINDS:
            for novelty in (False, True):
                auroc(args.data / kind, novelty, args.seeds, args.methods)
    if "alarms" in args.only:
        alarms(args.data)


if __name__ == "__main__":
    main()
