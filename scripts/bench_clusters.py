"""`ChainClusters` beside scikit-learn's HDBSCAN, both with their defaults. It needs no data."""

from collections.abc import Iterator

import numpy as np
from common import print_header, print_row
from sklearn import datasets
from sklearn.cluster import HDBSCAN
from sklearn.metrics import adjusted_rand_score
from sklearn.preprocessing import scale

from torch_mcde import ChainClusters

SEEDS = range(100, 110)
Labelled = tuple[np.ndarray, np.ndarray]


def labelled_sets() -> Iterator[tuple[str, list[Labelled]]]:
    yield "moons", [datasets.make_moons(500, noise=0.08, random_state=seed) for seed in SEEDS]
    yield "circles", [datasets.make_circles(500, noise=0.05, factor=0.5, random_state=seed) for seed in SEEDS]
    blobs = {"centers": [[-9, -5], [-4.5, 0], [2, 0.5]], "cluster_std": [1, 2.5, 0.5]}
    yield "unequal blobs", [datasets.make_blobs([500, 200, 50], random_state=seed, **blobs) for seed in SEEDS]
    yield "iris", [datasets.load_iris(return_X_y=True)]
    yield "wine", [datasets.load_wine(return_X_y=True)]
    yield "digits", [datasets.load_digits(return_X_y=True)]


def main() -> None:
    print_header("Adjusted Rand index", ["set", "ours", "clusters found", "true", "HDBSCAN", "on standardised columns"])
    lines = []
    for name, draws in labelled_sets():
        results = []
        for x, y in draws:
            ours = ChainClusters().fit(x)
            found = [ours.labels, *(HDBSCAN(copy=True).fit_predict(rows) for rows in (x, scale(x)))]
            results.append([*(adjusted_rand_score(y, labels) for labels in found), ours.n_clusters])
        *indices, count = np.mean(results, axis=0)
        lines.append(indices)
        print_row([name, f"{indices[0]:.2f}", f"{count:g}", len(set(y)), *(f"{index:.2f}" for index in indices[1:])])
    means = [f"{index:.2f}" for index in np.mean(lines, axis=0)]
    print_row(["**mean**", means[0], "", "", *means[1:]])


if __name__ == "__main__":
    main()
