"""Timing and tables for the benchmarks. Each runs from the checkout as `python -m benchmarks.NAME`."""

import os
import time

from rich import box
from rich.console import Console
from rich.table import Table

from quietpath.engine.warmup import warm_up


def start(one_core=True):
    """Load the kernels, so that no figure includes compiling."""
    if one_core and hasattr(os, "sched_setaffinity"):
        os.sched_setaffinity(0, {max(os.sched_getaffinity(0))})
    warm_up(print)


def timed(function, repeats=1):
    """The least CPU time of some calls, and the last one's value."""
    best = float("inf")
    for _ in range(repeats):
        began = time.process_time()
        value = function()
        best = min(best, time.process_time() - began)
    return best, value


def compute_seconds(result):
    return result.seconds.train + result.seconds.simulate


def show(title, header, rows):
    table = Table(*header, box=box.MARKDOWN)
    for row in rows:
        table.add_row(*map(_cell, row))
    print(f"\n{title}")
    Console(width=200, markup=False, highlight=False).print(table)


def _cell(value):
    if not isinstance(value, float):
        return str(value)
    return f"{value:,.0f}" if abs(value) >= 100 else f"{value:.3g}"
