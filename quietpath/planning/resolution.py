"""How a leg approximates its contract: how finely, and under `auto` by which method."""

from typing import NamedTuple


class Resolution(NamedTuple):
    """Each number counts doublings of the default. A run raises them when it measures too much bias."""

    steps: int = 0  # of the time steps
    dates: int = 0  # of the dates that stand in for American exercise
    policy: int = 0  # of the default policy's training paths
    bump: int = 0  # halvings of the Greeks' bumps, and of the call spreads that smooth a script's conditions
    offer: str = ""  # of `auto`, if not the one that a run opens with

    @property
    def is_refined(self) -> bool:
        return any((self.steps, self.dates, self.policy, self.bump))


DEFAULT_RESOLUTION = Resolution()
