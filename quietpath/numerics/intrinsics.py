"""What numba's kernels need and numba lacks: a few machine operations, and formulas on `Lanes`."""

from collections.abc import Callable
from typing import Any

from llvmlite import ir

from quietpath.numerics.jit import numba
from quietpath.numerics.lanes import Lanes

_types = numba.types
intrinsic = numba.extending.intrinsic


@intrinsic
def to_bits(_: Any, value: Any) -> Any:
    signature = _types.int64(_types.float64)
    return signature, lambda _c, builder, _s, args: builder.bitcast(args[0], ir.IntType(64))


@intrinsic
def from_bits(_: Any, bits: Any) -> Any:
    signature = _types.float64(_types.int64)
    return signature, lambda _c, builder, _s, args: builder.bitcast(args[0], ir.DoubleType())


@intrinsic
def reverse_bits(_: Any, word: Any) -> Any:
    return _types.uint32(_types.uint32), lambda _c, builder, _s, args: builder.bitreverse(args[0])


@intrinsic
def polynomial(_: Any, x: Any, coefficients: Any) -> Any:
    """Return c[0] + c[1] x + ..., for a tuple of coefficients."""

    def generate(_c: Any, builder: Any, _s: Any, args: Any) -> Any:
        terms = [Lanes(builder, builder.extract_value(args[1], i)) for i in range(coefficients.count)]
        return Lanes(builder, args[0]).polynomial(terms).value

    return _types.float64(_types.float64, coefficients), generate


def elementary(formula: Callable[[Lanes], Lanes]) -> Callable[[Any], Any]:
    """Let numba's kernels call this formula on a float. Python can call it only on `Lanes`."""

    def inline(_c: Any, builder: Any, _s: Any, args: Any) -> Any:
        return formula(Lanes(builder, args[0])).value

    numba.extending.type_callable(formula)(lambda _: lambda x: _types.float64(_types.float64))
    numba.extending.lower_builtin(formula, _types.float64)(inline)
    return formula
