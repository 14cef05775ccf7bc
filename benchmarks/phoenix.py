"""The race's Phoenix has the three smiles of `corners.py`, as local grids.

No peer can fit a surface. So Quietpath's fit is tabulated beforehand, and every pricer is given those grids.
"""

import numpy as np

import quietpath
from benchmarks.corners import PHOENIX, THREE_SMILES
from quietpath.models.smile.local_variance import LocalVariance
from quietpath.problem import resolve

# The smiles change most quickly at first, so the times are even in their root.
TIMES = PHOENIX["maturity"] * np.linspace(0, 1, 21)[1:] ** 2
# They are 4% apart, and the fits are nearly flat beyond them.
SPOTS = np.geomspace(20, 250, 64)
A_DAY = (
    1 / 365
)  # the fit gives a variance over a period, and this one is short enough to stand for an instant

# The true values are by Monte Carlo on these grids, and must be found again if the fit changes much.
# The price is good to about 0.003. Quietpath gave 96.513 on 552 steps, and the peers' prices on 100 to
# 1,000 steps extrapolate to 96.518.
PHOENIX_PRICE = 96.516
# These are the peers' Greeks on 100 to 800 steps, extrapolated to no step and no ramp. Quietpath had no
# part in them. A delta is good to about 0.001, and a vega to 0.1.
PHOENIX_RISK = {
    "delta 0": 0.217, "delta 1": 0.231, "delta 2": 0.204,
    "vega 0": -20.4, "vega 1": -22.6, "vega 2": -18.8,
}  # fmt: skip


def local_grid(fit):
    """Return an asset's fitted local volatility at `TIMES` and `SPOTS`."""
    surface = fit.surface(log_spot=0, volatility=0, rate=0)
    rows = []
    for time in TIMES:
        log_moneyness = np.log(SPOTS / fit.forward.at(np.array([time])))
        [variances] = LocalVariance(surface, np.array([time - A_DAY, time]))(log_moneyness[None])
        rows.append(np.sqrt(variances / A_DAY).tolist())
    return {"kind": "local", "times": TIMES.tolist(), "strikes": SPOTS.tolist(), "volatilities": rows}


def three_local_grids():
    """Return the model of the three smiles, with a local grid in place of each one's quotes."""
    request = quietpath.PriceRequest.model_validate({"model": THREE_SMILES, "product": PHOENIX})
    fits = resolve(request).model.fits
    return THREE_SMILES | {"surface": [local_grid(fit) for fit in fits.values()]}
