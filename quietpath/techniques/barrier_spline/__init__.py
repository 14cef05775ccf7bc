"""The martingale control of a barrier that is watched on dates."""
