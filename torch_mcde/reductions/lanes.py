"""SIMD vectors for generated code. Arithmetic on `Lanes` emits LLVM instructions.

They have the methods that the formulas in `kernels` use, so those formulas compile as they stand.
LLVM maps a vector of any width onto the processor's registers.
"""

import math
from typing import Any

import numpy as np
from llvmlite import ir
from numba.core import cgutils

FLAGS = ("contract",)  # a product and a sum may fuse; nothing else is reordered


def _exp2_series(degree: int) -> list[float]:
    """Return the coefficients of a near-best polynomial for ``2^f`` on [-1/2, 1/2], the constant first."""
    fit = np.polynomial.Chebyshev.interpolate(np.exp2, degree, [-0.5, 0.5])
    return [1.0, *fit.convert(kind=np.polynomial.Polynomial).coef[1:].tolist()]


class Lanes:
    def __init__(self, builder: Any, value: Any) -> None:
        self.builder, self.value = builder, value
        self.bits = 32 if value.type.element == ir.FloatType() else 64

    @staticmethod
    def load(builder: Any, pointer: Any, width: int) -> "Lanes":
        vector = ir.VectorType(pointer.type.pointee, width)
        return Lanes(builder, builder.load(builder.bitcast(pointer, vector.as_pointer()), align=4))

    @staticmethod
    def splat(builder: Any, pointer: Any, width: int) -> "Lanes":
        """Load one number into every lane."""
        single = Lanes.load(builder, pointer, 1).value
        return Lanes(builder, builder.shuffle_vector(single, single, ir.VectorType(ir.IntType(32), width)(None)))

    def store(self, pointer: Any) -> None:
        self.builder.store(self.value, self.builder.bitcast(pointer, self.value.type.as_pointer()), align=4)

    def like(self, other: "Lanes | float") -> "Lanes":
        kind = self.value.type
        return other if isinstance(other, Lanes) else Lanes(self.builder, kind([float(other)] * kind.count))

    def _binary(self, name: str, other: "Lanes | float") -> "Lanes":
        return Lanes(self.builder, getattr(self.builder, name)(self.value, self.like(other).value, flags=FLAGS))

    def _call(self, name: str) -> "Lanes":
        kind = self.value.type
        full_name = f"llvm.{name}.v{kind.count}f{self.bits}"
        function = cgutils.get_or_insert_function(self.builder.module, ir.FunctionType(kind, [kind]), full_name)
        return Lanes(self.builder, self.builder.call(function, [self.value]))

    def _if_above(self, limit: "Lanes | float", then: "Lanes | float", otherwise: "Lanes | float") -> "Lanes":
        above = self.builder.fcmp_ordered(">", self.value, self.like(limit).value)
        return Lanes(self.builder, self.builder.select(above, self.like(then).value, self.like(otherwise).value))

    def _series(self, coefficients: list[float]) -> "Lanes":
        out = self.like(coefficients[-1])
        for coefficient in coefficients[-2::-1]:
            out = out * self + coefficient
        return out

    def __add__(self, other: "Lanes | float") -> "Lanes":
        return self._binary("fadd", other)

    def __sub__(self, other: "Lanes | float") -> "Lanes":
        return self._binary("fsub", other)

    def __rsub__(self, other: float) -> "Lanes":
        return self.like(other) - self

    def __mul__(self, other: "Lanes | float") -> "Lanes":
        return self._binary("fmul", other)

    def maximum(self, other: "Lanes | float") -> "Lanes":
        return self._if_above(other, self, other)

    def relu(self) -> "Lanes":
        return self.maximum(0.0)

    def abs(self) -> "Lanes":
        return self._call("fabs")

    def sign(self) -> "Lanes":
        return self._if_above(0.0, 1.0, self.like(0.0)._if_above(self, -1.0, 0.0))

    def sqrt(self) -> "Lanes":
        return self._call("sqrt")

    def rsqrt(self) -> "Lanes":
        return self.like(1.0)._binary("fdiv", self.sqrt())

    def sin(self) -> "Lanes":
        """For angles up to π/2."""
        return self * (self * self)._series([(-1) ** n / math.factorial(2 * n + 1) for n in range(self.bits // 8 + 3)])

    def cos(self) -> "Lanes":
        """For angles up to π/2."""
        return (self * self)._series([(-1) ** n / math.factorial(2 * n) for n in range(self.bits // 8 + 3)])

    def exp(self) -> "Lanes":
        """For results that do not overflow. Under 1e-30 it gives zero, since subnormal numbers are slow."""
        builder, kind = self.builder, self.value.type
        mantissa, degree = (23, 5) if self.bits == 32 else (52, 11)
        magic = 1.5 * 2.0**mantissa  # adding it rounds to a whole number, and leaves that in the low bits
        exponent = self * math.log2(math.e)
        rounded = exponent + magic
        series = (exponent - (rounded - magic))._series(_exp2_series(degree))
        integers = ir.VectorType(ir.IntType(self.bits), kind.count)
        power = builder.shl(builder.bitcast(rounded.value, integers), integers([mantissa] * kind.count))
        out = builder.bitcast(builder.add(builder.bitcast(series.value, integers), power), kind)
        return exponent._if_above(-100.0, Lanes(builder, out), 0.0)
