"""The torch back end: one cache-sized tile of pairs at a time, on any device."""

import math
from collections.abc import Iterator

import torch
from torch import Tensor

from torch_mcde.kernels import Metric, RadialKernel
from torch_mcde.reductions.pairs import Pairs, headroom

LOG2_E = math.log2(math.e)


def _is_gaussian(kernel: RadialKernel) -> bool:
    return (kernel.kernel_name, kernel.metric_name) == ("gaussian", "euclidean")


def _is_wide(pairs: Pairs) -> bool:
    return pairs.kernel.metric.p == 2 and pairs.x.shape[1] > 8


def float32_radius(pairs: Pairs) -> float:
    if not _is_gaussian(pairs.kernel):  # the others are too sensitive near distance zero for a float32 product
        return 0.0 if _is_wide(pairs) else 500.0
    try:
        exact = torch.get_float32_matmul_precision() == "highest"
    except RuntimeError:  # the user set the precision for one library alone
        exact = False
    return max(30.0, 2 * math.sqrt(pairs.x.shape[1])) if exact else 0.0


def _by_product(pairs: Pairs) -> bool:
    """Say whether distances may come from ``|x|² + |y|² - 2 x·y``, which cancels far from the origin."""
    if pairs.x.dtype == torch.float32:
        return _is_gaussian(pairs.kernel)
    return (_is_gaussian(pairs.kernel) or _is_wide(pairs)) and float(pairs.x.square().sum(1).max()) < 1e7


def _tiles(pairs: Pairs) -> Iterator[tuple[slice, slice, bool]]:
    """Yield rows, columns, and whether the tile also stands for its mirror image."""
    side = 512 if pairs.x.device.type == "cpu" else 4096
    width = side if pairs.symmetric else side * side // min(side, len(pairs.x))
    for i in range(0, len(pairs.x), side)[pairs.part]:
        for j in range(i if pairs.symmetric else 0, len(pairs.y), width):
            yield slice(i, i + side), slice(j, j + width), pairs.symmetric and i != j


def _mask(tile: Tensor, pairs: Pairs, rows: slice, columns: slice, value: float) -> Tensor:
    """Write ``value`` where a row skips a column."""
    if pairs.symmetric:
        return tile.fill_diagonal_(value) if rows == columns else tile
    if pairs.skip is not None:
        column = pairs.skip[rows, None] - columns.start
        inside = column.clamp(0, tile.shape[1] - 1)
        tile.scatter_(1, inside, torch.where(column == inside, value, tile.gather(1, inside)))
    return tile


def _gauge(x: Tensor, y: Tensor, metric: Metric, product: bool) -> Tensor:
    if product:
        return torch.addmm(y.square().sum(1), x, y.T, alpha=-2).add_(x.square().sum(1, True)).clamp_min_(0)
    distance = torch.cdist(x, y, metric.p, compute_mode="donot_use_mm_for_euclid_dist")
    return distance.square_() if metric.power == 2 else distance


def _gauges(pairs: Pairs) -> Iterator[tuple[slice, slice, bool, Tensor]]:
    product, far = _by_product(pairs), torch.finfo(pairs.x.dtype).max ** 0.49
    for rows, columns, mirrored in _tiles(pairs):
        gauge = _gauge(pairs.x[rows], pairs.y[columns], pairs.kernel.metric, product)
        yield rows, columns, mirrored, _mask(gauge, pairs, rows, columns, far)


def _evaluate(kernel: RadialKernel, t: Tensor, offset: Tensor) -> tuple[Tensor, Tensor]:
    """Evaluate the kernel, with exact zeros in place of results so small that they would be slow."""
    if not kernel.profile.rate:
        return kernel.profile.evaluate(t, offset)
    exponent = torch.add(offset, t, alpha=-kernel.profile.rate).clamp_(-70, headroom(kernel)).mul_(LOG2_E)
    value = torch.threshold_(exponent.exp2_(), 1e-30, 0.0)
    return value, value * -kernel.profile.rate


def _gaussian_sums(pairs: Pairs, moment: bool) -> Tensor:
    """The common case in four steps a tile: the norms are folded into one product that gives log2 K."""
    x, y, w, room = pairs.x, pairs.y, pairs.log_w.exp(), headroom(pairs.kernel)
    left = torch.cat([x, room - x.square().sum(1, True) / 2, torch.ones_like(x[:, :1])], 1) * LOG2_E
    right = torch.cat([y, torch.ones_like(y[:, :1]), y.square().sum(1, True) * -0.5], 1)
    out = x.new_zeros(1 + moment, len(x))
    for rows, columns, mirrored in _tiles(pairs):
        exponent = _mask(left[rows] @ right[columns].T, pairs, rows, columns, -100).clamp_(-100, room * LOG2_E)
        value = exponent.exp2() if moment else exponent.exp2_()
        for total, terms in zip(out, (value, exponent.mul_(value)) if moment else (value,), strict=True):
            total[rows].addmv_(terms, w[columns])
            if mirrored:
                total[columns].addmv_(terms.T, w[rows])
    out[1:] = out[1:] / LOG2_E - room * out[0]
    return out.T


def sums(pairs: Pairs, shift: Tensor | None, moment: bool) -> Tensor:
    if shift is None and _is_gaussian(pairs.kernel) and _by_product(pairs):
        return _gaussian_sums(pairs, moment)
    out, w = pairs.x.new_zeros(1 + moment, len(pairs.x)), pairs.log_w.exp()
    for rows, columns, mirrored, gauge in _gauges(pairs):
        t = pairs.kernel.argument(gauge)
        offset = t.new_full((), headroom(pairs.kernel)) if shift is None else pairs.log_w[columns] - shift[rows, None]
        value, slope = _evaluate(pairs.kernel, t, offset)
        for total, terms in zip(out, (value, slope * t) if moment else (value,), strict=True):
            total[rows] += terms @ w[columns] if shift is None else terms.sum(1)
            if mirrored:
                total[columns] += w[rows] @ terms
    return out.T


def peaks(pairs: Pairs) -> Tensor:
    out = torch.full_like(pairs.x[:, 0], -math.inf)
    for rows, columns, _, gauge in _gauges(pairs):
        exponent = torch.add(pairs.log_w[columns], pairs.kernel.argument(gauge), alpha=-pairs.kernel.profile.rate)
        out[rows] = torch.maximum(out[rows], exponent.amax(1))
    return out


def pulls(pairs: Pairs, scale: Tensor, shift: Tensor) -> tuple[Tensor, Tensor]:
    kernel, log_w = pairs.kernel, pairs.log_w
    product = (kernel.profile.power == 2 or kernel.stepping) and _by_product(pairs)  # other pulls grow as 1 / d
    on_x, on_y = torch.zeros_like(pairs.x), torch.zeros_like(pairs.y)
    for rows, columns, mirrored, gauge in _gauges(pairs):
        x, y, t = pairs.x[rows], pairs.y[columns], kernel.argument(gauge)
        slope = _evaluate(kernel, t, log_w[columns] - shift[rows, None])[1].mul_(scale[rows, None])
        if mirrored:
            slope.addcmul_(_evaluate(kernel, t, log_w[rows, None] - shift[columns])[1], scale[columns])
        pull = kernel.pull(gauge, slope)
        if product:
            on_x[rows] += torch.addmm(pull.sum(1, True) * x, pull, y, alpha=-1)
            on_y[columns] += torch.addmm(pull.sum(0)[:, None] * y, pull.T, x, alpha=-1)
            continue
        for axis in range(x.shape[1]):
            terms = kernel.metric.half_slope(x[:, axis, None] - y[:, axis], gauge) * pull
            on_x[rows, axis] += terms.sum(1)
            on_y[columns, axis] -= terms.sum(0)
    return on_x, on_y


def nearest(x: Tensor, y: Tensor, k: int, metric: Metric, skip: Tensor | None, exact: bool = False) -> Tensor:
    product = metric.p == 2 and x.dtype == torch.float64 and not exact
    out = torch.empty(len(x), k, dtype=torch.int64, device=x.device)
    farthest, norms = x.new_empty(len(x)), y.square().sum(1)
    step = max(16, min(512, 2**20 // len(y)))
    for start in range(0, len(x), step):
        rows = slice(start, start + step)
        gauge = torch.addmm(norms, x[rows], y.T, alpha=-2) if product else _gauge(x[rows], y, metric, False)
        if skip is not None:
            gauge.scatter_(1, skip[rows, None], math.inf)
        best, out[rows] = gauge.min(1, True) if k == 1 else gauge.topk(k, largest=False)
        farthest[rows] = best[:, -1]
    if product:  # take differences where the product has cancelled
        own = x.square().sum(1)
        redo = (farthest + own < 1e-9 * own).nonzero()[:, 0]
        out[redo] = nearest(x[redo], y, k, metric, None if skip is None else skip[redo], exact=True)
    return out
