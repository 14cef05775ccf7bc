"""Writing LLVM instructions as Python expressions, on one number or on a vector with a lane for each path.

Nothing is fused or reordered unless a formula says so. So a formula gives the same bits on vectors of any
width, and whatever code surrounds it.
"""

from collections.abc import Callable, Sequence
from typing import Any, Union

from llvmlite import ir

FLOAT, SINGLE = ir.DoubleType(), ir.FloatType()
WORD, HALF_WORD, TRUTH = ir.IntType(64), ir.IntType(32), ir.IntType(1)

Operand = Union["Lanes", float]


class _Splat(ir.Value):
    """A constant that is the same in every lane. llvmlite's own would write each lane out."""

    def __init__(self, vector: ir.VectorType, scalar: ir.Constant) -> None:
        self.type, self._text = vector, f"splat ({scalar})"

    def get_reference(self) -> str:
        return self._text


class Lanes:
    """Floats, unsigned 64-bit words or truths. Using one adds instructions where its builder stands."""

    def __init__(self, builder: ir.IRBuilder, value: Any) -> None:
        self.builder, self.value = builder, value
        is_vector = isinstance(value.type, ir.VectorType)
        self.width: int = value.type.count if is_vector else 1
        self.element = value.type.element if is_vector else value.type

    @classmethod
    def splat(cls, builder: ir.IRBuilder, scalar: Any, width: int) -> "Lanes":
        """Return the vector that has this scalar in every lane."""
        empty = ir.Constant(ir.VectorType(scalar.type, width), ir.Undefined)
        first = builder.insert_element(empty, scalar, HALF_WORD(0))
        return cls(builder, builder.shuffle_vector(first, empty, ir.VectorType(HALF_WORD, width)(None)))

    def shaped(self, element: Any) -> Any:
        """Return the LLVM type that has as many lanes, of another element."""
        return ir.VectorType(element, self.width) if self.width > 1 else element

    def constant(self, number: float, element: Any = None) -> "Lanes":
        element = element or self.element
        scalar = element(float(number) if element == FLOAT else number)
        return self._new(_Splat(self.shaped(element), scalar) if self.width > 1 else scalar)

    def _new(self, value: Any) -> "Lanes":
        return Lanes(self.builder, value)

    def _operand(self, other: Operand, element: Any = None) -> Any:
        return (other if isinstance(other, Lanes) else self.constant(other, element)).value

    def _binary(self, on_floats: str, on_words: str, other: Operand) -> "Lanes":
        instruction = getattr(self.builder, on_floats if self.element == FLOAT else on_words)
        return self._new(instruction(self.value, self._operand(other)))

    def _intrinsic(self, name: str, *others: Operand) -> "Lanes":
        operands = [self.value, *map(self._operand, others)]
        name = f"llvm.{name}.v{self.width}f64" if self.width > 1 else f"llvm.{name}.f64"
        module, signature = self.builder.module, ir.FunctionType(self.value.type, [x.type for x in operands])
        function = module.globals.get(name) or ir.Function(module, signature, name)
        return self._new(self.builder.call(function, operands))

    # Arithmetic.

    def __add__(self, other: Operand) -> "Lanes":
        return self._binary("fadd", "add", other)

    def __sub__(self, other: Operand) -> "Lanes":
        return self._binary("fsub", "sub", other)

    def __rsub__(self, other: float) -> "Lanes":
        return self.constant(other) - self

    def __mul__(self, other: Operand) -> "Lanes":
        return self._binary("fmul", "mul", other)

    __rmul__ = __mul__

    def __truediv__(self, other: Operand) -> "Lanes":
        return self._binary("fdiv", "udiv", other)

    def __rtruediv__(self, other: float) -> "Lanes":
        return self.constant(other) / self

    def __pow__(self, other: Operand) -> "Lanes":
        return self._intrinsic("pow", other)

    def __neg__(self) -> "Lanes":
        return self._new(self.builder.fneg(self.value))

    def __abs__(self) -> "Lanes":
        return self._intrinsic("fabs")

    def sqrt(self) -> "Lanes":
        return self._intrinsic("sqrt")

    def floor(self) -> "Lanes":
        return self._intrinsic("floor")

    def minimum(self, other: Operand) -> "Lanes":
        """Return the smaller, or this one if either is NaN."""
        return (self > other).select(other, self)

    def maximum(self, other: Operand) -> "Lanes":
        """Return the larger, or this one if either is NaN."""
        return (self < other).select(other, self)

    def multiply_add(self, factor: Operand, addend: Operand) -> "Lanes":
        """Return this x factor + addend, with one rounding where the processor allows."""
        return self._intrinsic("fmuladd", factor, addend)

    def polynomial(self, coefficients: Sequence[Operand]) -> "Lanes":
        """Return c[0] + c[1] x + ... Odd and even terms run side by side, which halves the latency."""
        square = self * self

        def horner(terms: Sequence[Operand]) -> Operand:
            total = terms[-1]
            for term in reversed(terms[:-1]):
                total = square.multiply_add(total, term)
            return total

        return self.multiply_add(horner(coefficients[1::2]), horner(coefficients[::2]))

    # Bits.

    def bits(self) -> "Lanes":
        return self._new(self.builder.bitcast(self.value, self.shaped(WORD)))

    def as_float(self) -> "Lanes":
        """Return the floats that have these bits."""
        return self._new(self.builder.bitcast(self.value, self.shaped(FLOAT)))

    def __and__(self, other: Operand) -> "Lanes":
        return self._new(self.builder.and_(self.value, self._operand(other)))

    def __or__(self, other: Operand) -> "Lanes":
        return self._new(self.builder.or_(self.value, self._operand(other)))

    def __xor__(self, other: Operand) -> "Lanes":
        return self._new(self.builder.xor(self.value, self._operand(other)))

    def __invert__(self) -> "Lanes":
        return self ^ -1

    def __lshift__(self, places: int) -> "Lanes":
        return self._new(self.builder.shl(self.value, self._operand(places)))

    def __rshift__(self, places: int) -> "Lanes":
        return self._new(self.builder.lshr(self.value, self._operand(places)))

    # Comparing floats, and choosing. Every comparison with NaN is false.

    def _compare(self, relation: str, other: Operand) -> "Lanes":
        return self._new(self.builder.fcmp_ordered(relation, self.value, self._operand(other)))

    def __lt__(self, other: Operand) -> "Lanes":
        return self._compare("<", other)

    def __le__(self, other: Operand) -> "Lanes":
        return self._compare("<=", other)

    def __gt__(self, other: Operand) -> "Lanes":
        return self._compare(">", other)

    def __ge__(self, other: Operand) -> "Lanes":
        return self._compare(">=", other)

    def equals(self, other: Operand) -> "Lanes":
        return self._compare("==", other)

    def select(self, yes: Operand, no: Operand) -> "Lanes":
        """Return the float `yes` where this truth holds, and `no` elsewhere."""
        return self._new(self.builder.select(self.value, self._operand(yes, FLOAT), self._operand(no, FLOAT)))

    def select_seldom(self, yes: Callable[[], "Lanes"], no: Operand) -> "Lanes":
        """Select as `select` does, but work `yes` out only if some lane needs it."""
        [found] = self.if_any(lambda: [yes()])
        return self.select(found, no)

    def any(self) -> Any:
        """Return one LLVM truth, which says whether this truth holds in any lane."""
        mask = self.builder.bitcast(self.value, ir.IntType(self.width))
        return self.builder.icmp_unsigned("!=", mask, mask.type(0))

    def if_any(self, work: Callable[[], list["Lanes"]]) -> list["Lanes"]:
        """Return the floats that `work` gives if this truth holds in any lane, or else zeros."""
        if self.width == 1:  # a branch would stop LLVM from vectorising numba's loop
            return work()
        builder, skipped = self.builder, self.builder.block
        with builder.if_then(self.any()):
            results = work()
            worked = builder.block
        merged = [builder.phi(each.value.type) for each in results]
        for phi, result in zip(merged, results, strict=True):
            phi.add_incoming(result.value, worked)
            phi.add_incoming(result.constant(0.0).value, skipped)
        return [self._new(phi) for phi in merged]
