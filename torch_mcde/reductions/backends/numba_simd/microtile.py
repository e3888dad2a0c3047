"""The innermost step: a few rows against a few vectors of columns, held in registers.

The functions here run while Numba compiles, and emit LLVM instructions. So a Python loop over the rows `r` and the
vectors `v` is unrolled, and only `cgutils.for_range` makes a loop in the compiled code.
"""

import functools
import operator
from collections.abc import Callable, Iterator
from typing import Any

from numba import types
from numba.core import cgutils
from numba.extending import intrinsic

from torch_mcde.kernels import Metric
from torch_mcde.reductions.backends.base import DERIVATIVE, STEP, VALUE
from torch_mcde.reductions.backends.numba_simd.addressing import Index, MicrotileMemory, Pointer
from torch_mcde.reductions.backends.numba_simd.lanes import Lanes
from torch_mcde.reductions.backends.numba_simd.layout import MICROTILE_ROWS, MICROTILE_VECTORS, Field, Tile, lanes_of
from torch_mcde.reductions.backends.numba_simd.variant import Job, Variant
from torch_mcde.reductions.pairs import headroom

ROWS = range(MICROTILE_ROWS)
VECTORS = range(MICROTILE_VECTORS)

Grid = dict[tuple[int, int], Lanes]  # a number for each pair of the microtile, by (r, v)


@intrinsic(prefer_literal=True)
def microtile(typing_context: Any, encoded_variant: Any, tile: Any, row: Any, column: Any, tile_start: Any) -> Any:
    """Add one microtile to its tile's accumulators. Compiled code calls this without the first argument.

    `encoded_variant` is a constant from `Variant.encode`, and `MicrotileMemory` describes the rest. As in every
    intrinsic, this function is given the arguments' types, and `generate` their values.
    """
    variant = Variant.decode(encoded_variant.literal_value)
    signature = types.none(encoded_variant, tile, types.intp, types.intp, types.intp)

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        _, tile_value, row, column, tile_start = values
        members = zip(tile.types, cgutils.unpack_tuple(builder, tile_value), strict=True)
        arrays = [context.make_array(array_type)(context, builder, value) for array_type, value in members]
        memory = MicrotileMemory(builder, Tile(*arrays), row, column, tile_start, lanes_of(variant.dtype))
        EMITTERS[variant.job](memory, variant)
        return context.get_dummy_value()

    return signature, generate


def emit_sums(memory: MicrotileMemory, variant: Variant) -> None:
    """Add up `w K exp(-shift)`, and the same for `t dK/dt` if the job asks.

    Symmetric pairs evaluate the kernel once for both points. So their weights come in afterwards, as `FACTOR`.
    """
    kernel = variant.kernel
    values: Grid = {}
    derivatives: Grid = {}
    for (r, v), rdist in _reduced_distances(memory, kernel.metric).items():
        t = kernel.profile_argument(rdist)
        if not variant.symmetric:
            log_factor = _shifted_log_weight(memory, r, v)
        elif kernel.has_tails:
            log_factor = t.like(headroom(kernel))
        else:
            log_factor = None
        values[r, v], slope = kernel.profile.evaluate(t, log_factor)
        derivatives[r, v] = slope * t

    add_terms = _add_to_both_points if variant.symmetric else _add_to_rows
    add_terms(memory, VALUE, values)
    if variant.job is Job.SUMS_WITH_DERIVATIVE:
        add_terms(memory, DERIVATIVE, derivatives)


def emit_max_log_terms(memory: MicrotileMemory, variant: Variant) -> None:
    """Keep each row's largest `log(w K)`."""
    kernel = variant.kernel
    for (r, v), rdist in _reduced_distances(memory, kernel.metric).items():
        log_kernel = kernel.profile_argument(rdist) * -kernel.profile.rate
        log_term = log_kernel + _shifted_log_weight(memory, r, v)
        _accumulate(memory, memory.row_accumulator(r, VALUE), [log_term], Lanes.maximum)


def emit_steps(memory: MicrotileMemory, variant: Variant) -> None:
    """Add up `w K exp(-shift)`, and the same times `y - x`, with a channel for each axis."""
    kernel = variant.kernel
    values: Grid = {}
    for (r, v), rdist in _reduced_distances(memory, kernel.metric).items():
        t = kernel.profile_argument(rdist)
        values[r, v], _ = kernel.profile.evaluate(t, _shifted_log_weight(memory, r, v))
    _add_to_rows(memory, VALUE, values)
    with cgutils.for_range(memory.builder, memory.dim) as loop:
        axis = loop.index
        steps = {(r, v): value * (memory.y(v, axis) - memory.x(r, axis)) for (r, v), value in values.items()}
        channel = memory.builder.add(axis, cgutils.intp_t(STEP.start))
        _add_to_rows(memory, channel, steps)


def emit_gradients(memory: MicrotileMemory, variant: Variant) -> None:
    """Add each pair's gradient in `x - y` to its row and to its column, with a channel for each axis."""
    metric = variant.kernel.metric
    rdists = _reduced_distances(memory, metric)
    factors = {(r, v): _gradient_factor(memory, variant, rdist, r, v) for (r, v), rdist in rdists.items()}
    with cgutils.for_range(memory.builder, memory.dim) as loop:
        axis = loop.index
        directions = {
            pair: metric.gradient_direction(difference, rdists[pair]) for pair, difference in _differences(memory, axis)
        }
        # Each product is written twice, so that each can fuse with its own addition.
        for r in ROWS:
            terms = [directions[r, v] * factors[r, v] for v in VECTORS]
            _accumulate(memory, memory.row_accumulator(r, axis), terms)
        for v in VECTORS:
            terms = [factors[r, v] * directions[r, v] for r in ROWS]
            _accumulate(memory, memory.column_accumulator(v, axis), terms)


EMITTERS: dict[Job, Callable[[MicrotileMemory, Variant], None]] = {
    Job.SUMS: emit_sums,
    Job.SUMS_WITH_DERIVATIVE: emit_sums,
    Job.MAX_LOG_TERMS: emit_max_log_terms,
    Job.STEPS: emit_steps,
    Job.GRADIENTS: emit_gradients,
}


def _reduced_distances(memory: MicrotileMemory, metric: Metric) -> Grid:
    """Accumulate over the axes, starting from the mask that puts a skipped pair far away."""
    builder = memory.builder
    variables = {}  # LLVM keeps them in registers
    for r in ROWS:
        for v, start in enumerate(memory.skip_mask(r)):
            variables[r, v] = cgutils.alloca_once_value(builder, start.value)
    with cgutils.for_range(builder, memory.dim) as loop:
        for pair, difference in _differences(memory, loop.index):
            rdist = Lanes(builder, builder.load(variables[pair]))
            builder.store(_add_axis(rdist, difference, metric).value, variables[pair])
    return {pair: Lanes(builder, builder.load(variable)) for pair, variable in variables.items()}


def _add_axis(rdist: Lanes, difference: Lanes, metric: Metric) -> Lanes:
    if metric.p == 2:
        return rdist + difference * difference
    if metric.p == 1:
        return rdist + difference.abs()
    return rdist.maximum(difference.abs())


def _differences(memory: MicrotileMemory, axis: Index) -> Iterator[tuple[tuple[int, int], Lanes]]:
    """Emit each difference only when it is asked for. All at once would not fit into AVX2's registers."""
    y = [memory.y(v, axis) for v in VECTORS]
    for r in ROWS:
        x = memory.x(r, axis)
        for v in VECTORS:
            yield (r, v), x - y[v]


def _shifted_log_weight(memory: MicrotileMemory, r: int, v: int) -> Lanes:
    return memory.column_field(Field.LOG_WEIGHT, v) - memory.row_field(Field.SHIFT, r)


def _gradient_factor(memory: MicrotileMemory, variant: Variant, rdist: Lanes, r: int, v: int) -> Lanes:
    """Return what multiplies a pair's `Metric.gradient_direction`. A symmetric pair is in both points' sums."""
    kernel = variant.kernel
    t = kernel.profile_argument(rdist)
    _, slope = kernel.profile.evaluate(t, _shifted_log_weight(memory, r, v))
    slope = slope * memory.row_field(Field.FACTOR, r)
    if variant.symmetric:
        mirror_log_weight = memory.row_field(Field.LOG_WEIGHT, r) - memory.column_field(Field.SHIFT, v)
        _, mirror_slope = kernel.profile.evaluate(t, mirror_log_weight)
        slope = slope + mirror_slope * memory.column_field(Field.FACTOR, v)
    return kernel.gradient_factor(rdist, slope)


def _add_to_rows(memory: MicrotileMemory, channel: Index, terms: Grid) -> None:
    for r in ROWS:
        _accumulate(memory, memory.row_accumulator(r, channel), [terms[r, v] for v in VECTORS])


def _add_to_both_points(memory: MicrotileMemory, channel: int, terms: Grid) -> None:
    """Add each term to its row and to its column, times the weight of the other."""
    for r in ROWS:
        weighted = [terms[r, v] * memory.column_field(Field.FACTOR, v) for v in VECTORS]
        _accumulate(memory, memory.row_accumulator(r, channel), weighted)
    for v in VECTORS:
        weighted = [terms[r, v] * memory.row_field(Field.FACTOR, r) for r in ROWS]
        _accumulate(memory, memory.column_accumulator(v, channel), weighted)


def _accumulate(
    memory: MicrotileMemory,
    accumulator: Pointer,
    terms: list[Lanes],
    combine: Callable[[Lanes, Lanes], Lanes] = operator.add,
) -> None:
    total = functools.reduce(combine, terms, memory.load(accumulator))
    total.store(accumulator)
