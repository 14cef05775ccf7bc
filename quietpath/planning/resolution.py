"""How finely a run approximates its contract."""

from typing import NamedTuple


class Resolution(NamedTuple):
    """Each is a number of doublings of the default. A run raises them when it measures too much bias."""

    steps: int = 0  # of the time steps
    dates: int = 0  # of the dates that stand in for American exercise
    policy: int = 0  # of the default policy's training paths
    bump: int = 0  # halvings of the Greeks' bumps, and of the call spreads that smooth a script's conditions


DEFAULT_RESOLUTION = Resolution()
