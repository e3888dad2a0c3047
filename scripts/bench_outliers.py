"""`OutlierScorer()` beside its peers, with one setting for all sets, and its rate of false alarms.

    python scripts/bench_outliers.py --data DIR [--seeds 3] [--only auroc alarms]

DIR has the folders tabular/ and embeddings/ with ADBench's .npz files. The peers need the "bench" extra.
"""

import argparse
import time
import warnings
from collections import defaultdict
from collections.abc import Callable
from pathlib import Path

import numpy as np
from common import adbench_sets, default_scores, novelty_split, print_header, print_row
from karkcm import make_kcm_pipeline
from pyod.models.ecod import ECOD
from sklearn.ensemble import IsolationForest
from sklearn.metrics import roc_auc_score
from sklearn.neighbors import LocalOutlierFactor, NearestNeighbors
from sklearn.preprocessing import StandardScaler

from torch_mcde import OutlierScorer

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
    model = ECOD().fit(x)
    return model.decision_scores_ if q is None else model.decision_function(q)


def kcm(x: Rows, q: Rows | None) -> np.ndarray:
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


def auroc(folder: Path, novelty: bool, seeds: int) -> None:
    results: dict[str, list[list[float]]] = defaultdict(list)
    seconds = dict.fromkeys(METHODS, 0.0)
    for seed in range(seeds):
        for name, x, y in adbench_sets(folder, seed):
            x, q, y = novelty_split(x, y) if novelty else (x, None, y)
            results[name].append([])
            for key, method in METHODS.items():
                start = time.perf_counter()
                results[name][-1].append(100 * roc_auc_score(y, method(x, q)))
                seconds[key] += (time.perf_counter() - start) / seeds
    print_header(f"AUROC: {folder.name}, {'novelty' if novelty else 'contaminated'}", ["set", *METHODS])
    table = np.array([np.mean(runs, axis=0) for runs in results.values()])
    for name, row in [*zip(results, table, strict=True), ("**mean**", table.mean(0))]:
        print_row([name, *(f"{value:.1f}" for value in row)])
    leads = table[:, :1] - table[:, 1:]
    print_row(["our wins : losses", "", *(f"{(lead > 0.1).sum()} : {(lead < -0.1).sum()}" for lead in leads.T)])
    print_row(["seconds", *(f"{value:.1f}" for value in seconds.values())])


def alarms(data: Path) -> None:
    print_header("Fresh normal rows flagged at alarm_rate=0.05, %", ["set", "rows a side", "novelty", "default"])
    for kind in ("tabular", "embeddings"):
        for name, x, y in adbench_sets(data / kind):
            fitted, rest, labels = novelty_split(x, y)
            scorers = [OutlierScorer(novelty=flag, alarm_rate=0.05).fit(fitted) for flag in (True, False)]
            print_row([name, len(fitted), *(f"{100 * s.predict(rest[~labels]).float().mean():.1f}" for s in scorers)])


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("--data", type=Path, required=True)
    parser.add_argument("--seeds", type=int, default=3, help="shuffles to average over")
    parser.add_argument("--only", nargs="+", choices=["auroc", "alarms"], default=["auroc", "alarms"])
    args = parser.parse_args()
    warnings.filterwarnings("ignore", module="sklearn|pyod|karkcm")
    if "auroc" in args.only:
        for kind in ("tabular", "embeddings"):
            for novelty in (False, True):
                auroc(args.data / kind, novelty, args.seeds)
    if "alarms" in args.only:
        alarms(args.data)


if __name__ == "__main__":
    main()
