"""Sets an estimate's parameters by the searches that its options ask for."""

from collections.abc import Callable

import torch

from torch_mcde.core.preprocess import wild_rows
from torch_mcde.density.bandwidth import Search
from torch_mcde.density.estimate import Estimate
from torch_mcde.density.sharpness import MAX_DIM, sharpen
from torch_mcde.inputs import to_float64

Tick = Callable[[], object]


def search(estimate: Estimate, tick: Tick = lambda: None, unwhiten: bool = False) -> Search:
    view = estimate._view()[0]
    return Search(view, ~wild_rows(view.chain.z), tick, unwhiten)


def choose_parameters(draft: Estimate, tick: Tick = lambda: None, learn_sharpness: bool = False) -> None:
    """Give a draft, which holds points but no parameters yet, its bandwidth and sharpness."""
    rule, smooth = draft.bandwidth_rule, draft.interpolation == "smooth"
    losses = search(draft, tick, unwhiten=smooth and rule == "nll" and draft.preprocess in ("whiten", "local"))
    draft.learns_sharpness = (
        learn_sharpness and smooth and draft.sharpness_rule == "auto" and losses.points.dim <= MAX_DIM
    )
    log_h, log_beta = draft._params().log_h, float(draft._params().log_beta)
    log_h = losses.find(rule, draft.per_dimension) if isinstance(rule, str) else torch.full_like(log_h, rule).log()
    if draft.learns_sharpness or (log_beta > 0 and rule == "nll"):
        log_h, log_beta = sharpen(losses, log_h, None if draft.learns_sharpness else log_beta, rule == "nll")
    if draft.per_dimension:  # the entries of flat directions are unused
        log_h = to_float64(draft.log_bandwidth).index_put([log_h.new_tensor(draft.frame.active).long()], log_h)
    found = torch.cat([log_h.new_tensor([log_beta]), log_h.reshape(-1)]).to(draft.points.dtype)
    draft._assign(log_sharpness=found[0], log_bandwidth=found[1:].view_as(log_h))
    if smooth:
        draft._assign(anchor=found)
