"""Black's formula for arrays that may be taped. Its value is that of numerics/black.py, which keeps the last
digits far out of the money, and its adjoint is derived from the textbook's form:

    sign (F N(sign (d + deviation)) - K N(sign d)),        d = log(F / K) / deviation - deviation / 2

An option's value is stationary in d, which is therefore held still.
"""

from quietpath.compiler.taped import Formula, value_of
from quietpath.graph.values import Value, clip, held, log, maximum, normal_cdf
from quietpath.numerics.arrays import Vector
from quietpath.numerics.black import black
from quietpath.numerics.functions import NORMAL_REACH, TINY

_LEAST_DEVIATION = 1e-12  # that divides


def _d(forward: Value, strike: Value, deviation: Value) -> Value:
    deviation = maximum(deviation, _LEAST_DEVIATION)
    log_ratio = log(maximum(forward, TINY)) - log(maximum(strike, TINY))
    return clip(log_ratio / deviation - deviation / 2, -NORMAL_REACH - deviation, NORMAL_REACH)


@Formula
def _option(forward: Value, strike: Value, deviation: Value, sign: Value) -> Value:
    d = held(_d(forward, strike, deviation))
    return sign * (forward * normal_cdf(sign * (d + deviation)) - strike * normal_cdf(sign * d))


@Formula
def _digital(forward: Value, strike: Value, deviation: Value, sign: Value) -> Value:
    return normal_cdf(sign * _d(forward, strike, deviation))


def lognormal_option(
    forward: Vector, strike: Vector | float, deviation: Vector, sign: float, *, digital: bool = False
) -> Vector:
    """Return E[(sign (S - K))+], or the probability that it pays if `digital`."""
    value = black(value_of(forward), value_of(strike), value_of(deviation), sign, digital=digital)
    formula = _digital if digital else _option
    return formula.taped(value, forward=forward, strike=strike, deviation=deviation, sign=sign)
