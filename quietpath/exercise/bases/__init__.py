"""The functions of the state on which continuation values and martingales are regressed."""
