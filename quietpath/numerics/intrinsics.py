"""The few machine operations that numba does not expose."""

from typing import Any

from llvmlite import ir

from quietpath.numerics.jit import numba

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
    """c[0] + c[1] x + ..., unrolled. Odd and even terms run side by side to halve the latency."""

    def generate(_c: Any, builder: Any, _s: Any, args: Any) -> Any:
        def multiply_add(a: Any, b: Any, c: Any) -> Any:
            return builder.fadd(builder.fmul(a, b, flags=["contract"]), c, flags=["contract"])

        def horner(terms: list[Any]) -> Any:
            total = terms[-1]
            for term in reversed(terms[:-1]):
                total = multiply_add(total, square, term)
            return total

        square = builder.fmul(args[0], args[0])
        terms = [builder.extract_value(args[1], i) for i in range(coefficients.count)]
        return multiply_add(horner(terms[1::2]), args[0], horner(terms[::2]))

    return _types.float64(_types.float64, coefficients), generate
