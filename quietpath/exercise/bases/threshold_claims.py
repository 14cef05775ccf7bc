"""The claims of mean zero at one threshold of a script, for proxy_claims.py. They are compiled formulas.

Over a period the contract's level moves by M = sigma z + R, where z is the common direction and R is the
rest. Given R, the threshold lies at some z = k. The claims are, each less its mean:

    the digital       [z < k] - N(k)
    the put           (1 - exp(sigma (z - k)))+  -  (N(k) - exp(sigma^2 / 2 - sigma k) N(k - sigma))
    both, on R        about what those two are worth given R, by Bachelier's formula, since R is normal

One spot that is Gaussian given a factor has no R. It has the first two again, on its move given that factor.
"""

from quietpath.compiler.recurrence import Recurrence, Results
from quietpath.graph.values import Value, clip, exp, maximum, minimum, normal_cdf, sqrt
from quietpath.numerics.functions import ROOT_TWO_PI

LEAST_DEVIATION = 1e-8
BALLAST = 1e-3  # keeps a difference that may be only rounding from being scaled up and fitted
# Deviations. So few paths pass a threshold that is further off that its claims could not be fitted.
_REACH = 3.0
_FURTHEST = 8.0  # deviations
_LEAST_SMOOTHING = 0.05  # of M's variance, in case there is no common direction to smooth a claim on R
_NOT_ZERO = 1e-100  # for a divisor


@Recurrence
def claims_at_a_threshold(
    gap: Value, distance: Value, sigma: Value, z: Value, move: Value, variance: Value
) -> Results:
    """Return the four claims, for a level whose `move` M has this `variance`.

    The threshold lies at M = `gap`, and given R at sigma z = `distance`.
    """
    rest, rest_variance = move - sigma * z, maximum(variance - sigma * sigma, 0.0)
    smoothing = sigma * sigma + _LEAST_SMOOTHING * variance
    width, total = (sqrt(each) + _NOT_ZERO for each in (smoothing, smoothing + rest_variance))
    share = _within_reach(gap, total)
    share_on_rest = share * (rest_variance > BALLAST * variance)
    digital, put = _digital_and_put(distance, sigma, z)
    return {
        "digital": share * digital,
        "put": share * put,
        "digital_on_rest": share_on_rest * (normal_cdf((gap - rest) / width) - normal_cdf(gap / total)),
        "put_on_rest": share_on_rest * (_bachelier(gap - rest, width) - _bachelier(gap, total)),
    }


@Recurrence
def claims_given_the_factor(distance: Value, sigma: Value, z: Value) -> Results:
    """Return the digital and the put on a log spot's own move, sigma z."""
    share = _within_reach(distance, sigma + LEAST_DEVIATION)
    digital, put = _digital_and_put(distance, sigma, z)
    return {"digital": share * digital, "put": share * put}


def _digital_and_put(distance: Value, sigma: Value, z: Value) -> tuple[Value, Value]:
    """Return the digital and the put, each less its mean, at a threshold where sigma z is `distance`."""
    k = clip(distance / maximum(sigma, _NOT_ZERO), -_FURTHEST, _FURTHEST)
    probability, moves = normal_cdf(k), sigma > 0
    put = 1 - exp(sigma * minimum(z - k, 0.0))
    put_price = probability - exp(sigma * (sigma / 2 - k)) * normal_cdf(k - sigma)
    return moves * ((z < k) - probability), moves * (put - put_price)


def _bachelier(moneyness: Value, deviation: Value) -> Value:
    """Return E[(moneyness + deviation Z)+], for a standard normal Z."""
    d = moneyness / deviation
    return moneyness * normal_cdf(d) + deviation * exp(-d * d / 2) / ROOT_TWO_PI


def _within_reach(distance: Value, deviation: Value) -> Value:
    """Return 1 for a threshold within reach, and 0 for one beyond it.

    The result is linear in between, so that a Greek's bump does not see a jump.
    """
    return clip(_REACH + 1 - abs(distance) / deviation, 0.0, 1.0)
