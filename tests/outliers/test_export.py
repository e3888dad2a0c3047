"""Scorers and densities as exported programs and as ONNX files, with a free number of rows."""

import copy
import operator

import onnxruntime
import pytest
import torch
from torch import nn
from torch.testing import assert_close

from tests.versions import free_size, needs_strict_export
from torch_mcde import MCDEDensity, OutlierScorer

pytestmark = pytest.mark.filterwarnings("ignore::FutureWarning", "ignore::DeprecationWarning")

FREE_ROWS = ({0: free_size("rows")},)
SCORERS = {
    "relations": {},
    "step": {"novelty": True},
    "cosine": {"geometry": "cosine"},
    "local": {"method": "local", "k": 4},
    "global": {"method": "global"},
}


class Verdicts(nn.Module):
    def __init__(self, scorer):
        super().__init__()
        self.scorer = scorer

    def forward(self, q):
        return self.scorer(q), self.scorer.p_value(q), self.scorer.predict(q)


def in_onnx_runtime(program, q):
    model = torch.onnx.export(program, dynamo=True, verbose=False).model_proto
    session = onnxruntime.InferenceSession(model.SerializeToString())
    return tuple(map(torch.as_tensor, session.run(None, {"q": q.numpy()})))


@pytest.mark.parametrize("name", SCORERS)
@pytest.mark.slow
def test_a_scorer(name):
    related = torch.tensor([[1, 1, 0], [0, 0.2, 0], [0, 0, 1]])
    model = Verdicts(OutlierScorer(alarm_rate=0.1, **SCORERS[name]).fit(torch.randn(80, 3) @ related + 2))
    q = 2 * torch.randn(30, 3) @ related + 2
    program = torch.export.export(model, (q[:4],), dynamic_shapes=FREE_ROWS, strict=False)
    wanted = model(q)
    assert 0 < wanted[2].sum() < 30
    assert_close(program.module()(q), wanted, rtol=1e-4, atol=1e-4)

    score, p_value, anomaly = program.module()(q[:1] * torch.nan)
    assert score.isnan() & p_value.isnan() & anomaly
    if name in ("relations", "cosine", "local"):  # the command's tests take the step score there
        assert_close(in_onnx_runtime(program, q), wanted, rtol=1e-4, atol=1e-4)


@needs_strict_export
@pytest.mark.slow
def test_a_scorer_in_strict_mode():
    model, q = (
        Verdicts(OutlierScorer(alarm_rate=0.1).fit(torch.randn(80, 3) + 5 * torch.randn(80, 1))),
        torch.randn(9, 3),
    )
    program = torch.export.export(model, (q[:4],), dynamic_shapes=FREE_ROWS, strict=True)
    assert_close(program.module()(q), model(q), rtol=1e-4, atol=1e-4)


@pytest.mark.parametrize("options", [{}, {"interpolation": "kde"}])
def test_a_density_in_onnx_runtime(options):
    density, q = MCDEDensity(**options).fit(torch.randn(80, 3)), torch.randn(30, 3)
    program = torch.export.export(density, (q[:4],), dynamic_shapes=FREE_ROWS, strict=False)
    assert_close(in_onnx_runtime(program, q), (density(q),), rtol=1e-4, atol=1e-4)


@pytest.mark.parametrize("changed", [None, "density.log_bandwidth", "calibration_scores"])
def test_a_scorer_that_was_copied_or_changed_asks_for_eval_and_is_then_right(changed):
    x = torch.randn(80, 3)
    model = Verdicts(OutlierScorer(alarm_rate=0.1).fit(x))
    if changed is None:
        model = copy.deepcopy(model)
    else:
        operator.attrgetter(changed)(model.scorer).detach().add_(1)
    with pytest.raises(RuntimeError, match="eval"):
        torch.export.export(model, (x,), strict=False)
    assert_close(
        torch.export.export(model.eval(), (x,), strict=False).module()(x + 0.5), model(x + 0.5), rtol=1e-4, atol=1e-4
    )
