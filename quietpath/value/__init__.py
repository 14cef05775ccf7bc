"""A contract's value on a small state, by backward induction. It gives a policy and a martingale."""
