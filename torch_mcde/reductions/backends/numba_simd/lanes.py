"""SIMD vectors for generated code. Arithmetic on `Lanes` emits LLVM instructions.

They have the methods that the formulas in `torch_mcde.kernels` use, so those formulas compile as they stand.
LLVM maps a vector of any width onto the processor's registers.
"""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np
from llvmlite import ir
from numba.core import cgutils

FAST_MATH_FLAGS = ("contract",)  # a product and a sum may fuse; nothing else is reordered
ALIGNMENT = 4  # in bytes: a vector may start at any number of an array
MIN_BASE_2_EXPONENT = -100.0  # `exp` gives zero below this, about 1e-30, since subnormal numbers are slow


@dataclass(frozen=True)
class FloatFormat:
    """A floating-point type, and the lengths of the series that reach its precision."""

    bits: int
    mantissa_bits: int
    exp2_degree: int
    sine_terms: int


FLOAT32 = FloatFormat(bits=32, mantissa_bits=23, exp2_degree=5, sine_terms=7)
FLOAT64 = FloatFormat(bits=64, mantissa_bits=52, exp2_degree=11, sine_terms=11)


class Lanes:
    """A vector of floats in the generated code.

    Args:
        builder: LLVM's instruction builder.
        value: The vector, as an LLVM value.
    """

    def __init__(self, builder: Any, value: Any) -> None:
        self.builder = builder
        self.value = value
        self.format = FLOAT32 if value.type.element == ir.FloatType() else FLOAT64

    @staticmethod
    def load(builder: Any, pointer: Any, width: int) -> "Lanes":
        """Load `width` consecutive numbers."""
        vector_type = ir.VectorType(pointer.type.pointee, width)
        vector_pointer = builder.bitcast(pointer, vector_type.as_pointer())
        return Lanes(builder, builder.load(vector_pointer, align=ALIGNMENT))

    @staticmethod
    def broadcast(builder: Any, pointer: Any, width: int) -> "Lanes":
        """Load one number into every lane."""
        single = Lanes.load(builder, pointer, 1).value
        all_from_first_lane = ir.VectorType(ir.IntType(32), width)(None)
        return Lanes(builder, builder.shuffle_vector(single, single, all_from_first_lane))

    def store(self, pointer: Any) -> None:
        vector_pointer = self.builder.bitcast(pointer, self.value.type.as_pointer())
        self.builder.store(self.value, vector_pointer, align=ALIGNMENT)

    def like(self, other: "Lanes | float") -> "Lanes":
        """Return a number as a constant vector of this one's type. A vector stays as it is."""
        if isinstance(other, Lanes):
            return other
        vector_type = self.value.type
        return Lanes(self.builder, vector_type([float(other)] * vector_type.count))

    def __add__(self, other: "Lanes | float") -> "Lanes":
        return self._arithmetic(self.builder.fadd, other)

    def __sub__(self, other: "Lanes | float") -> "Lanes":
        return self._arithmetic(self.builder.fsub, other)

    def __rsub__(self, other: float) -> "Lanes":
        return self.like(other) - self

    def __mul__(self, other: "Lanes | float") -> "Lanes":
        return self._arithmetic(self.builder.fmul, other)

    def __truediv__(self, other: "Lanes | float") -> "Lanes":
        return self._arithmetic(self.builder.fdiv, other)

    def if_above(self, limit: "Lanes | float", then: "Lanes | float", otherwise: "Lanes | float") -> "Lanes":
        """Return `then` in the lanes that are above `limit`, and `otherwise` in the rest."""
        is_above = self.builder.fcmp_ordered(">", self.value, self.like(limit).value)
        return Lanes(self.builder, self.builder.select(is_above, self.like(then).value, self.like(otherwise).value))

    def polynomial(self, coefficients: list[float]) -> "Lanes":
        """Evaluate a polynomial by Horner's rule. The constant is the first coefficient."""
        result = self.like(coefficients[-1])
        for coefficient in reversed(coefficients[:-1]):
            result = result * self + coefficient
        return result

    def maximum(self, other: "Lanes | float") -> "Lanes":
        return self.if_above(other, then=self, otherwise=other)

    def relu(self) -> "Lanes":
        return self.maximum(0.0)

    def abs(self) -> "Lanes":
        return self._intrinsic("fabs")

    def sign(self) -> "Lanes":
        unless_positive = self.like(0.0).if_above(self, then=-1.0, otherwise=0.0)
        return self.if_above(0.0, then=1.0, otherwise=unless_positive)

    def sqrt(self) -> "Lanes":
        return self._intrinsic("sqrt")

    def rsqrt(self) -> "Lanes":
        return self.like(1.0) / self.sqrt()

    def sin(self) -> "Lanes":
        """For angles up to π/2, by the Taylor series."""
        coefficients = [(-1) ** n / math.factorial(2 * n + 1) for n in range(self.format.sine_terms)]
        return self * (self * self).polynomial(coefficients)

    def cos(self) -> "Lanes":
        """For angles up to π/2, by the Taylor series."""
        coefficients = [(-1) ** n / math.factorial(2 * n) for n in range(self.format.sine_terms)]
        return (self * self).polynomial(coefficients)

    def exp(self) -> "Lanes":
        """For results that do not overflow. It is `2^whole 2^fraction`, with a polynomial for the second."""
        exponent = self * math.log2(math.e)
        rounder = 1.5 * 2.0**self.format.mantissa_bits  # adding it rounds to a whole number, held in the low bits
        whole_in_low_bits = exponent + rounder
        fraction = exponent - (whole_in_low_bits - rounder)
        power_of_fraction = fraction.polynomial(_exp2_coefficients(self.format.exp2_degree))
        result = _times_power_of_two(power_of_fraction, whole_in_low_bits)
        return exponent.if_above(MIN_BASE_2_EXPONENT, then=result, otherwise=0.0)

    def _arithmetic(self, instruction: Any, other: "Lanes | float") -> "Lanes":
        return Lanes(self.builder, instruction(self.value, self.like(other).value, flags=FAST_MATH_FLAGS))

    def _intrinsic(self, name: str) -> "Lanes":
        """Call one of LLVM's own functions of one vector."""
        vector_type = self.value.type
        function_type = ir.FunctionType(vector_type, [vector_type])
        full_name = f"llvm.{name}.v{vector_type.count}f{self.format.bits}"
        function = cgutils.get_or_insert_function(self.builder.module, function_type, full_name)
        return Lanes(self.builder, self.builder.call(function, [self.value]))


def _exp2_coefficients(degree: int) -> list[float]:
    """Return a near-best polynomial for `2^f` on [-1/2, 1/2]. Its constant is exactly 1, and comes first."""
    chebyshev = np.polynomial.Chebyshev.interpolate(np.exp2, degree, [-0.5, 0.5])
    coefficients = chebyshev.convert(kind=np.polynomial.Polynomial).coef
    return [1.0, *coefficients[1:].tolist()]


def _times_power_of_two(factor: Lanes, power_in_low_bits: Lanes) -> Lanes:
    """Multiply by a power of two, by adding the power to the exponent's bits."""
    builder = factor.builder
    float_type = factor.value.type
    integer_type = ir.VectorType(ir.IntType(factor.format.bits), float_type.count)
    mantissa_bits = integer_type([factor.format.mantissa_bits] * float_type.count)
    power_in_exponent = builder.shl(builder.bitcast(power_in_low_bits.value, integer_type), mantissa_bits)
    product_bits = builder.add(builder.bitcast(factor.value, integer_type), power_in_exponent)
    return Lanes(builder, builder.bitcast(product_bits, float_type))
