"""The innermost step of the fused back end: a few rows against a few vectors of columns, held in registers."""

import functools
from collections.abc import Callable
from typing import Any

from llvmlite import binding
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic

from torch_mcde.kernels import RadialKernel
from torch_mcde.reductions.lanes import Lanes
from torch_mcde.reductions.pairs import headroom

BLOCK = 256  # points in a block: the unit of sorting, pruning and threading
ROWS = 4
_WIDE = bool(binding.get_host_cpu_features().get("avx512f"))
VECTOR_BYTES, VECTORS = (64, 4) if _WIDE else (32, 2)  # ROWS * VECTORS gauges take half of the registers

# A step works on one block of rows and one of columns. With span = VECTORS * lanes, and C outputs a point:
#   x         (BLOCK, D)                y           (BLOCK / span, D, span)
#   rows      (3, BLOCK)                columns     (3, BLOCK): the log weight, the shift, and a factor
#   skip      (BLOCK,)                  mask        zeros, with one far gauge in the middle
#   row_out   (BLOCK, C, lanes)         column_out  (BLOCK / span, C, span)
ARRAYS = ("x", "y", "rows", "columns", "skip", "mask", "row_out", "column_out")


class _Step:
    """Emits the code for rows ``i`` to ``i + ROWS`` and the columns from ``j`` on."""

    def __init__(
        self, context: Any, builder: Any, signature: Any, args: Any, kernel: RadialKernel, symmetric: bool
    ) -> None:
        self.builder, self.kernel, self.symmetric = builder, kernel, symmetric
        kinds, (values, self.i, self.j, self.start) = signature.args[1], args[1:]
        self.arrays = {
            name: context.make_array(kind)(context, builder, builder.extract_value(values, index))
            for index, (name, kind) in enumerate(zip(ARRAYS, kinds, strict=True))
        }
        self.width = VECTOR_BYTES * 8 // kinds[0].dtype.bitwidth
        self.dim = builder.extract_value(self.arrays["x"].shape, 1)
        self.channels = builder.extract_value(self.arrays["column_out"].shape, 1)
        self.grid = [(r, v) for r in range(ROWS) for v in range(VECTORS)]

    def index(self, major: Any, stride: Any, minor: Any) -> Any:
        major, stride, minor = (self.i.type(n) if isinstance(n, int) else n for n in (major, stride, minor))
        return self.builder.add(self.builder.mul(major, stride), minor)

    def at(self, name: str, major: Any, stride: Any, minor: Any) -> Any:
        return self.builder.gep(self.arrays[name].data, [self.index(major, stride, minor)])

    def load(self, pointer: Any) -> Lanes:
        return Lanes.load(self.builder, pointer, self.width)

    def of_row(self, field: int, r: int) -> Lanes:
        return Lanes.splat(self.builder, self.at("rows", 1, self.i, field * BLOCK + r), self.width)

    def of_columns(self, field: int, v: int) -> Lanes:
        return self.load(self.at("columns", 1, self.j, field * BLOCK + v * self.width))

    def in_span(self, name: str, depth: Any, layer: Any, v: int) -> Any:
        return self.at(name, self.j, depth, self.index(layer, self.width * VECTORS, v * self.width))

    def differences(self, axis: Any) -> dict[tuple[int, int], Lanes]:
        xs = [self.at("x", self.index(1, r, self.i), self.dim, axis) for r in range(ROWS)]
        x = [Lanes.splat(self.builder, pointer, self.width) for pointer in xs]
        y = [self.load(self.in_span("y", self.dim, axis, v)) for v in range(VECTORS)]
        return {(r, v): x[r] - y[v] for r, v in self.grid}

    def gauges(self) -> dict[tuple[int, int], Lanes]:
        """Accumulate over the dimensions, starting from a window on the mask that puts a skipped pair far away."""
        builder, span, slots = self.builder, self.width * VECTORS, {}
        for r in range(ROWS):
            ahead = builder.sub(builder.load(self.at("skip", 1, self.i, r)), builder.add(self.start, self.j))
            window = builder.select(builder.icmp_unsigned("<", ahead, ahead.type(span)), ahead, ahead.type(span))
            for v in range(VECTORS):
                first = self.load(self.at("mask", -1, window, span + v * self.width))
                slots[r, v] = cgutils.alloca_once_value(builder, first.value)
        with cgutils.for_range(builder, self.dim) as loop:
            for key, step in self.differences(loop.index).items():
                gauge, p = Lanes(builder, builder.load(slots[key])), self.kernel.metric.p
                gauge = gauge + step * step if p == 2 else gauge + step.abs() if p == 1 else gauge.maximum(step.abs())
                builder.store(gauge.value, slots[key])
        return {key: Lanes(builder, builder.load(slot)) for key, slot in slots.items()}

    def row_slot(self, r: int, channel: Any) -> Any:
        return self.at("row_out", self.index(self.index(1, r, self.i), self.channels, channel), self.width, 0)

    def to_row(self, r: int, channel: Any, terms: list[Lanes], join: Callable[[Lanes, Lanes], Lanes]) -> None:
        functools.reduce(join, terms, self.load(self.row_slot(r, channel))).store(self.row_slot(r, channel))

    def to_column(self, v: int, channel: Any, terms: list[Lanes]) -> None:
        pointer = self.in_span("column_out", self.channels, channel, v)
        sum(terms, self.load(pointer)).store(pointer)

    def offset(self, r: int, v: int) -> Lanes:
        return self.of_columns(0, v) - self.of_row(1, r)

    def moments(self) -> None:
        self.sums(2)

    def sums(self, channels: int = 1) -> None:
        """Symmetric pairs evaluate the kernel once for both points, so their weights come in afterwards."""
        terms = {}
        for (r, v), gauge in self.gauges().items():
            t = self.kernel.argument(gauge)
            room = t.like(headroom(self.kernel)) if self.kernel.profile.rate else None
            value, slope = self.kernel.profile.evaluate(t, room if self.symmetric else self.offset(r, v))
            terms[r, v] = (value, slope * t)
        for channel in range(channels):
            for r in range(ROWS):
                row = [terms[r, v][channel] for v in range(VECTORS)]
                if self.symmetric:
                    row = [term * self.of_columns(2, v) for v, term in enumerate(row)]
                self.to_row(r, channel, row, Lanes.__add__)
            for v in range(VECTORS * self.symmetric):
                self.to_column(v, channel, [terms[r, v][channel] * self.of_row(2, r) for r in range(ROWS)])

    def peaks(self) -> None:
        for (r, v), gauge in self.gauges().items():
            self.to_row(
                r, 0, [self.kernel.argument(gauge) * -self.kernel.profile.rate + self.offset(r, v)], Lanes.maximum
            )

    def pulls(self) -> None:
        gauges, factors = self.gauges(), {}
        for (r, v), gauge in gauges.items():
            t = self.kernel.argument(gauge)
            slope = self.kernel.profile.evaluate(t, self.offset(r, v))[1] * self.of_row(2, r)
            if self.symmetric:
                mirrored = self.kernel.profile.evaluate(t, self.of_row(0, r) - self.of_columns(1, v))
                slope = slope + mirrored[1] * self.of_columns(2, v)
            factors[r, v] = self.kernel.pull(gauge, slope)
        with cgutils.for_range(self.builder, self.dim) as loop:
            steps = {
                key: self.kernel.metric.half_slope(d, gauges[key]) for key, d in self.differences(loop.index).items()
            }
            for r in range(ROWS):
                self.to_row(r, loop.index, [steps[r, v] * factors[r, v] for v in range(VECTORS)], Lanes.__add__)
            for v in range(VECTORS):
                self.to_column(v, loop.index, [factors[r, v] * steps[r, v] for r in range(ROWS)])


@intrinsic(prefer_literal=True)
def step(typing: Any, variant: Any, arrays: Any, i: Any, j: Any, start: Any) -> Any:
    """``variant`` is a literal that names the job and its options; ``start`` numbers the block's first column."""
    job, kernel, metric, stepping, symmetric = variant.literal_value.split()[:5]
    kernel = RadialKernel(kernel, metric, stepping == "True")

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        getattr(_Step(context, builder, signature, args, kernel, symmetric == "True"), job)()
        return context.get_dummy_value()

    return types.none(variant, arrays, types.intp, types.intp, types.intp), generate
