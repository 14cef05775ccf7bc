"""From a run's totals to its reply."""
