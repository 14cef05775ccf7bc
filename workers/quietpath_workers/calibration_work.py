"""A calibration as a worker knows it. It is one task, which may pause but is never shared out."""

import time
from collections import Counter
from functools import partial

from quietpath.artifacts.session import Artifacts
from quietpath.calibration.calibrate import calibrate, out_of_time_in_a_fit
from quietpath.models.calibrations import Calibrations
from quietpath.pauses import at_pause_points
from quietpath.quotes.calibration import QuotesToFit, admitted_calibration
from quietpath_workers import pausing
from quietpath_workers.cache import RedisStore
from quietpath_workers.stored_requests import restored
from quietpath_workers.task_records import Change, Task

_PAUSED_BYTES = 256 << 20  # a generous estimate for the largest surface, so that a key cannot pause very many


class CalibrationWork:
    has_pieces = False

    def __init__(self, task: Task, store: RedisStore) -> None:
        self._store = store.scoped(task.cache_scope)
        self.take_up(task)

    def take_up(self, task: Task) -> None:
        """Make `task` the present one, and count the job's time on from what it has spent."""
        self.task, self._began = task, time.monotonic() - task.spent

    def memory_needed(self) -> float:
        return _PAUSED_BYTES

    def perform(self) -> Change:
        """Fit the model, and return the change that ends the job."""
        began = pausing.clock()
        quotes = admitted_calibration(restored(self.task.request, self.task.assets), is_checked=True)
        checkpoint = partial(self._checkpoint, quotes)
        artifacts = Artifacts(self._store, quotes.request.cache, checkpoint)
        with at_pause_points(partial(self._check_time, quotes)):
            found = calibrate(quotes, Calibrations(artifacts.calibration), checkpoint)
        lookups = Counter(f"cache:{kind}:{status}" for status, _, kind in artifacts.used)
        counts = {"seconds:train": pausing.clock() - began, **lookups}
        return Change({"result": found.to_json()}, (), counts, "succeeded")

    def _checkpoint(self, quotes: QuotesToFit) -> None:
        pausing.give_way()
        self._check_time(quotes)

    def _check_time(self, quotes: QuotesToFit) -> None:
        if time.monotonic() > self._began + quotes.request.max_seconds:
            raise out_of_time_in_a_fit(quotes)
