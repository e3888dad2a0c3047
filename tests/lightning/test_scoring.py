"""The combined score and its p-values, beside NumPy."""

import numpy as np
import pytest
import torch

from tests.lightning.runs import QUIET, fit, labelled, sheet

pytestmark = QUIET


def signals_of(result):
    return np.column_stack([result["density"], result["reconstruction"].sqrt()])


def combined(signals, reference):
    median = np.quantile(reference, 0.5, axis=0, method="lower")
    deviations = abs(reference - median)
    cap = np.quantile(deviations, 0.9, axis=0, method="inverted_cdf")
    return (signals - median) / np.minimum(deviations, cap).mean(0) @ [2 / 3, 1 / 3]


def test_new_rows_are_scaled_and_ranked_by_the_held_out_ones(fitted):
    held_out = signals_of(fitted.fitted_scores())[fitted.calibration.held_out]
    result = fitted.score(labelled()[0])
    expected = combined(signals_of(result), held_out)
    np.testing.assert_allclose(result["score"], expected, rtol=1e-4, atol=1e-4)
    higher = (combined(held_out, held_out) >= expected[:, None]).sum(1)
    np.testing.assert_allclose(result["p_value"], (1 + higher) / 51, rtol=1e-6)


def test_fitted_rows_are_scaled_by_their_own_kind_and_ranked_among_all(fitted):
    result = fitted.fitted_scores()
    for kind in (fitted.calibration.held_out, ~fitted.calibration.held_out):
        signals = signals_of(result)[kind]
        np.testing.assert_allclose(result["score"][kind], combined(signals, signals), rtol=1e-4, atol=1e-4)
    rank = (result["score"] >= result["score"][:, None]).sum(1)
    torch.testing.assert_close(result["p_value"], rank / 200)
    assert torch.equal(result["anomaly"], rank <= 10)


@pytest.mark.skipif(torch.__version__ < "2.8", reason="torch 2.7 cannot save a program with infinite constants")
@pytest.mark.parametrize("encoder", ["none", "mlp"])
def test_an_exported_program_can_be_saved_and_loaded(encoder, tmp_path):
    detector, x = fit(sheet(200), encoder).eval(), sheet(5, seed=1)
    for module, rows in [(detector, x), (detector.scorer, detector.encode(x).detach())]:
        torch.export.save(torch.export.export(module, (rows,)), tmp_path / "program.pt2")
        loaded = torch.export.load(tmp_path / "program.pt2").module()
        torch.testing.assert_close(loaded(rows), module(rows), rtol=1e-4, atol=1e-4)
