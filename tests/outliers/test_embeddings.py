"""The default for embeddings, and class labels, against brute force in float64."""

import pickle

import numpy as np
import pandas as pd
import pytest
import torch
from scipy.spatial.distance import cdist
from scipy.special import softmax
from sklearn.metrics import roc_auc_score
from torch.testing import assert_close

from torch_mcde import OutlierScorer
from torch_mcde.outliers.classes import ClassModel
from torch_mcde.sklearn import OutlierDetector


def classes_of(sizes, dim=48, spreads=None, seed=0):
    """Rows around a centre for each class. The centres are the same for every seed."""
    centres = torch.randn(len(sizes), dim, generator=torch.Generator().manual_seed(99))
    y = torch.arange(len(sizes)).repeat_interleave(torch.tensor(sizes))
    noise = torch.randn(len(y), dim, generator=torch.Generator().manual_seed(seed))
    return centres[y] + noise * torch.tensor(spreads or [1.0] * len(sizes))[y, None], y


def shrunk_precision(deviations, share, count):
    covariance = deviations.T @ deviations / count
    return np.linalg.inv(
        (1 - share) * covariance + share * np.trace(covariance) / len(covariance) * np.eye(len(covariance))
    )


def neighbors_scores(x, q):
    x, q = x.double().numpy(), q.double().numpy()
    root = np.linalg.cholesky(shrunk_precision(x - x.mean(0), 0.9, len(x) - 1))
    x, q = (x - x.mean(0)) @ root, (q - x.mean(0)) @ root
    ridge = 0.05 * (x**2).mean() * np.eye(x.shape[1])
    covariance = 0.95 * x.T @ x / len(x) + ridge
    stretch, weight = len(x) / (len(x) - 1), 0.95 + 0.05 * 0.1 * (x**2).mean()
    without = [covariance - weight * stretch * np.outer(row, row) / len(x) for row in x]
    radii = [stretch**2 * row @ np.linalg.solve(others, row) for row, others in zip(x, without, strict=True)]
    growth = ((q @ np.linalg.inv(covariance) * q).sum(1) / np.sort(radii)[int(0.99 * len(x))]).clip(1) ** 0.5
    spacings = np.sort(cdist(x, x, "sqeuclidean"), 1)[:, 1:11].mean(1)
    spacings += np.quantile(spacings, 0.9, method="lower")
    scores = []
    for row, squares in zip(q, cdist(q, x, "sqeuclidean"), strict=True):
        nearest = squares.argsort()[:10]
        p = softmax(-squares[nearest] / (0.2 * squares.min()))
        scores.append(((np.sum((p @ x[nearest] - row) ** 2) + p @ squares[nearest]) / spacings[nearest].mean()) ** 0.5)
    return torch.tensor(scores * growth).float()


@pytest.mark.parametrize("dim", [32, 200])
def test_the_score_against_its_formula(dim):
    x, q = classes_of([60, 30, 5], dim)[0], classes_of([10, 10, 10], dim, seed=1)[0]
    scorer = OutlierScorer(novelty=True, geometry="euclidean").fit(x)
    assert scorer.fitted_method == "neighbors"
    q[:5] *= 3
    assert_close(scorer(q), neighbors_scores(x, q), rtol=1e-4, atol=1e-4)
    left_out = torch.cat([neighbors_scores(x[torch.arange(95) != row], x[[row]]) for row in range(0, 90, 9)])
    assert_close(scorer.fitted_scores()[:90:9], left_out, rtol=0.02, atol=0)


def test_tight_clusters_far_from_the_centre_get_their_true_neighbours():
    x, q = (classes_of([40, 40], 100, [1e-4, 1e-4], seed)[0].double() for seed in (0, 1))
    scorer = OutlierScorer(novelty=True, geometry="euclidean").fit(x)
    assert_close(scorer(q).float(), neighbors_scores(x, q), rtol=1e-3, atol=1e-3)


@pytest.mark.parametrize("with_classes", [False, True])
@pytest.mark.parametrize("novelty", [False, True])
def test_scores_ignore_the_order_of_rows_and_of_columns_and_the_unit(with_classes, novelty):
    (x, y), (q, _) = classes_of([80, 40, 3]), classes_of([5, 5, 5], seed=1)
    x = x * torch.rand(len(x), 1).add(0.5)
    rows, columns = torch.randperm(len(x)), torch.randperm(48)
    plain = OutlierScorer(novelty=novelty).fit(x, classes=y if with_classes else None)
    other = OutlierScorer(novelty=novelty).fit(1e3 * x[rows][:, columns], classes=y[rows] if with_classes else None)
    assert_close(other(1e3 * q[:, columns]), plain(q), rtol=1e-3, atol=1e-3)
    assert_close(other.fitted_scores(), plain.fitted_scores()[rows], rtol=1e-3, atol=1e-3)


def test_a_rare_kind_is_normal_beside_a_common_one_and_midway_between_two_is_not():
    x, _ = classes_of([1500, 8], spreads=[0.3, 0.3])
    (q, kinds), midway = classes_of([50, 50], spreads=[0.3, 0.3], seed=1), (x[:8].mean(0) + x[-8:].mean(0)) / 2
    scorer = OutlierScorer(novelty=True).fit(x)
    assert scorer(q[kinds == 1]).max() < scorer(midway)
    assert scorer.predict(midway)


def test_usual_lengths_hardly_count_but_unusual_ones_do():
    (x, _), (q, _) = classes_of([300, 300], 128), classes_of([50, 50], 128, seed=1)
    scorer = OutlierScorer(novelty=True).fit(x * torch.randn(600, 1).mul(0.4).exp())
    assert_close(scorer(2 * q), scorer(q), rtol=0.05, atol=0)
    assert scorer.predict(30 * q).all()
    assert scorer(torch.zeros(128)).isfinite()

    noise = OutlierScorer(novelty=True).fit(torch.randn(500, 256))  # here only the length can tell
    assert noise.predict(1.3 * torch.randn(50, 256)).float().mean() > 0.9


@pytest.mark.parametrize(("rows", "dim"), [(100, 768), (300, 256)])
def test_few_wide_rows_keep_the_asked_rate(rows, dim):
    def rate(seed):
        x, q = (classes_of([count // 2] * 2, dim, seed=seed + count)[0] for count in (rows, 400))
        return OutlierScorer(novelty=True, alarm_rate=0.1).fit(x).predict(q).float().mean()

    assert 0.04 < torch.stack([rate(seed) for seed in range(3)]).mean() < 0.14


def test_a_constant_column_is_no_part_of_a_length():
    (x, _), (q, _) = classes_of([100, 100], 128), classes_of([10, 10], 128, seed=1)
    x = x * torch.randn(200, 1).mul(0.4).exp()
    with_column = OutlierScorer(novelty=True).fit(torch.nn.functional.pad(x, (0, 1), value=70.0))
    found = with_column(torch.nn.functional.pad(q, (0, 1), value=70.0))
    assert_close(found, OutlierScorer(novelty=True).fit(x)(q), rtol=0.01, atol=0)


def test_narrow_tables_are_no_embeddings():
    x = torch.randn(300, 40)
    for table in (x.round(), x * torch.logspace(0, 3, 40), x[:, :20], x * (torch.arange(40) > 0)):
        assert OutlierScorer(novelty=True).fit(table).fitted_method == "step"
    assert OutlierScorer(novelty=True).fit(x, embeddings=False).fitted_method == "step"
    assert OutlierScorer(novelty=True).fit(x[:, :20], embeddings=True).fitted_method == "neighbors"


def test_copies_count_once_and_vouch_for_each_other():
    x, _ = classes_of([100])
    scorer = OutlierScorer(novelty=True).fit(torch.cat([x, x[:1].expand(400, -1)]))
    assert scorer.fitted_scores()[100:].max() < 1e-6
    assert scorer(x[0] + 0.1 * torch.randn(48)) < scorer.fitted_scores()[1:100].min()


# Classes


def class_terms(x, y, q):
    x, y, q = x.double().numpy(), y.numpy(), q.double().numpy()
    means = np.stack([x[y == label].mean(0) for label in np.unique(y)])
    shared = shrunk_precision(x - means[np.unique(y, return_inverse=True)[1]], 0.3, len(x))
    to_all = cdist(q, x.mean(0)[None], "mahalanobis", VI=shrunk_precision(x - x.mean(0), 0.3, len(x)))[:, 0]
    return torch.tensor(2 * np.log(cdist(q, means, "mahalanobis", VI=shared).min(1) / to_all))


def test_the_class_term_against_its_formula_and_against_refits_without_a_row():
    (x, y), (q, _) = classes_of([60, 30, 2, 1]), classes_of([5, 5, 5, 5], seed=1)
    plain = OutlierScorer(novelty=True, geometry="euclidean").fit(x)
    model, scores = ClassModel.fit(plain.density.fitted_density(), y, 4, plain.fitted_scores())
    terms = (model.join(model.medians[0].expand(20), q) + model.offsets[model.nearest(q)]) * model.spreads[1]
    assert_close(terms + model.medians[1], class_terms(x, y, q), rtol=1e-4, atol=1e-4)

    found, _ = model.distances_left_out(x, y, torch.ones(93, dtype=torch.bool), y.bincount().double()).term_and_class()
    for row in (0, 70, 90, 92):
        others = torch.arange(93) != row
        assert float(found[row]) == pytest.approx(float(class_terms(x[others], y[others], x[[row]])), abs=0.03)
    assert scores.isfinite().all()


def test_classes_find_an_unseen_class_better():
    (x, y), (q, kinds) = classes_of([60] * 12, 64, [2.0] * 12), classes_of([60] * 12, 64, [2.0] * 12, seed=1)
    plain, labelled = (OutlierScorer(novelty=True).fit(x[y < 8], classes=given) for given in (None, y[y < 8]))
    assert roc_auc_score(kinds >= 8, labelled(q)) > roc_auc_score(kinds >= 8, plain(q)) + 0.03


def test_classes_even_out_the_false_alarms():
    spreads = [0.4, 0.7, 1.0, 1.3]
    (x, y), (q, kinds) = classes_of([700] * 4, 32, spreads), classes_of([1500] * 4, 32, spreads, seed=1)

    def rates(classes):
        flags = OutlierScorer(novelty=True, alarm_rate=0.05).fit(x, classes=classes).predict(q).float()
        return torch.stack([flags[kinds == kind].mean() for kind in range(4)])

    assert rates(None).max() > 0.15
    assert 0.025 < rates(y).min() <= rates(y).max() < 0.075


def test_many_small_classes_keep_the_asked_rate():
    (x, y), (q, _) = classes_of([6] * 150, 128), classes_of([10] * 150, 128, seed=1)
    scorer = OutlierScorer(novelty=True, alarm_rate=0.05).fit(x, classes=y)
    assert 0.01 < scorer.predict(q).float().mean() < 0.075


@pytest.mark.parametrize("labels", [torch.zeros(50), torch.arange(50), [0] * 49 + [1]], ids=["one", "all", "single"])
@pytest.mark.parametrize("novelty", [False, True])
def test_any_number_of_classes_works(labels, novelty):
    x, _ = classes_of([50])
    scorer = OutlierScorer(novelty=novelty, alarm_rate=0.1).fit(x, classes=labels)
    assert scorer.fitted_scores().isfinite().all()
    assert scorer.predict(-3 * x[:5]).all()
    assert scorer.explain(x[0])[0].nearest_class in scorer.class_names


def test_an_explanation_names_the_nearest_class_and_all_is_saved():
    (x, y), (q, kinds) = classes_of([40, 40, 40]), classes_of([2, 2, 2], seed=1)
    names = pd.Series(np.array(["cat", "ant", "bee"])[y], dtype="category")
    with pytest.warns(UserWarning, match="Storing 100"):
        scorer = OutlierScorer(max_points=100).fit(x, classes=names)
    loaded = OutlierScorer()
    loaded.load_state_dict(scorer.state_dict())
    for other in (loaded, pickle.loads(pickle.dumps(scorer))):
        assert_close(other.score(q), scorer.score(q))
        explanations = pickle.loads(pickle.dumps(other.explain(q)))
        assert [why.nearest_class for why in explanations] == [["cat", "ant", "bee"][kind] for kind in kinds]
        assert all(why.neighbor_classes == names[why.neighbors].tolist() for why in explanations)
    assert not hasattr(scorer.fit(x[:50]).explain(q)[0], "nearest_class")


def test_a_table_and_the_scikit_learn_detector_take_classes():
    x, y = classes_of([100, 100], 3, [0.1, 0.1])
    x = x * torch.tensor([1, 1e3, 1e-3])
    detector = OutlierDetector().fit(x.numpy(), classes=y.numpy())
    assert detector.scorer_.class_names == [0, 1]
    assert detector.predict(((x[:1] + x[-1:]) / 2).numpy()) == [-1]


@pytest.mark.parametrize(
    ("labels", "message"),
    [([0, 1], "each of the 9 rows"), ([0.5] * 9, "row 0 is 0.5"), (["a"] * 8 + [None], "row 8 is None")],
)
def test_bad_labels_are_refused_and_change_nothing(labels, message):
    scorer = OutlierScorer(alarm_rate=0.2).fit(torch.randn(20, 2))
    before = scorer.fitted_scores()
    with pytest.raises(ValueError, match=message):
        scorer.fit(torch.randn(9, 2), classes=labels)
    assert_close(scorer.fitted_scores(), before)


def test_the_nearest_class_is_the_only_one_that_has_weight():
    x = torch.randn(60, 70)
    x[0] += 5
    scorer = OutlierScorer(method="neighbors").fit(x, classes=["odd"] + ["usual"] * 59)
    assert scorer.explain(x[1])[0].nearest_class == "usual"


def test_labels_keep_their_types_and_a_gap_among_texts_is_refused():
    x = torch.randn(20, 3)
    assert OutlierScorer().fit(x, classes=[1, "1"] * 10).class_names == [1, "1"]
    for labels in (list(torch.arange(20) % 2), (torch.arange(20) % 2).bfloat16()):
        assert OutlierScorer().fit(x, classes=labels).class_names == [0, 1]
    with pytest.raises(ValueError, match="row 1 is nan"):
        OutlierScorer().fit(x, classes=["a", float("nan")] * 10)


def test_a_text_that_never_changes_leaves_the_lengths_damped():
    x, _ = classes_of([120, 120], dim=128)
    lengths = (0.4 * torch.randn(len(x), 1, generator=torch.Generator().manual_seed(1))).exp()
    frame = pd.DataFrame((x * lengths).numpy()).add_prefix("c")
    with_text = frame.assign(state="ok")
    plain = OutlierScorer(novelty=True).fit(frame[:200])
    scorer = OutlierScorer(novelty=True).fit(with_text[:200])

    assert plain.scales_rows
    assert_close(scorer(with_text[200:]), plain(frame[200:]), rtol=0.01, atol=0.01)
    assert (scorer(frame[200:].assign(state="crashed")) > scorer(with_text[200:])).all()
    assert scorer.expected_rows(with_text[200:])[:, -1].tolist() == pytest.approx([1.0] * 40)
    exported = torch.export.export(scorer, (scorer.density.points[:5],), strict=False).module()
    assert_close(exported(scorer.density.points[5:10]), scorer(scorer.density.points[5:10]))
