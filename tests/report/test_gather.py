"""The findings of a fitted detector, beside NumPy and scikit-learn."""

import pickle
import re

import numpy as np
import pytest
import torch
from sklearn.decomposition import PCA
from sklearn.metrics import roc_auc_score
from sklearn.preprocessing import scale
from torch import nn

from tests.lightning.runs import QUIET, fit, labelled, sheet
from torch_mcde.lightning import Autoencoder
from torch_mcde.report.gather_rows import gather_row_findings
from torch_mcde.tables import read_table

pytestmark = QUIET


@pytest.fixture(scope="module")
def run(tmp_path_factory):
    x, labels = labelled()
    path = tmp_path_factory.mktemp("rows") / "rows.csv"
    header = ",".join([*"abcdefghijklmnop", "fault"])
    np.savetxt(path, torch.column_stack([x, labels]), fmt="%g", delimiter=",", header=header, comments="")
    table = read_table(path, label="fault")
    torch.manual_seed(0)
    detector = fit(sheet(200), Autoencoder(nn.Linear(16, 3), nn.Linear(3, 16))).requires_grad_(False)
    return (
        detector,
        table,
        gather_row_findings(detector.score_all(table.values), table, kind="table", source="rows.csv"),
    )


def test_findings_hold_nothing_of_torch(run):
    *_, findings = run
    assert b"torch." not in pickle.dumps(findings)  # a tensor or a module would name one of its files


def test_the_summary_and_the_curve_agree_with_the_scores(run):
    _, table, findings = run
    summary, curve = findings.summary, findings.roc_curve
    assert (summary.rows, summary.fitted_rows, summary.calibration_rows) == (120, 200, 50)
    assert summary.flagged == (findings.scores > summary.threshold).sum()
    assert summary.highest_rows == (np.argsort(-findings.scores)[:5] + 2).tolist()  # line 1 is the header
    assert summary.auroc == pytest.approx(roc_auc_score(table.labels, findings.scores))
    area = torch.trapezoid(torch.tensor(curve.true_positive_rate), torch.tensor(curve.false_positive_rate))
    assert area.item() == pytest.approx(summary.auroc)


def test_a_reason_begins_with_the_column_that_the_normal_neighbours_explain_least(run):
    detector, table, findings = run
    latents = detector.encode(table.values)
    neighbors = torch.tensor([why.neighbors for why in detector.scorer.explain(latents, neighbors=10)])
    rebuilt = detector.encoder.decoder(detector.encode(sheet(200))[neighbors].mean(1))
    squares = (table.values - rebuilt).square()
    assert set(np.flatnonzero(findings.flagged)) <= set(findings.reasons)
    for place, reason in findings.reasons.items():
        row = squares[place]
        worst = row.argmax()
        own, expected = table.values[place, worst].item(), rebuilt[place, worst].item()
        name, shown_own, shown_expected, share = re.match(r"(\w): (\S+), expected (\S+) \((\d+%)", reason).groups()
        assert (name, share) == (table.names[worst], f"{row.max() / row.sum():.0%}")
        assert [float(shown_own), float(shown_expected)] == pytest.approx([own, expected], abs=1e-3)


def test_the_map_shows_the_principal_components_of_the_latents(run):
    detector, table, findings = run
    expected = PCA(2).fit_transform(scale(detector.encode(table.values).double()))
    np.testing.assert_allclose(abs(findings.row_map.points), abs(expected), atol=1e-6)
