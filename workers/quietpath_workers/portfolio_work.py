"""The work of one task of a portfolio: plan its first round, or simulate one slice."""

import json
from itertools import islice

from quietpath.api.portfolio import PortfolioRequest
from quietpath.engine.portfolio.pricing import PortfolioPricing
from quietpath.engine.portfolio.run import Plan, PortfolioRun
from quietpath.planning.resolution import DEFAULT_RESOLUTION
from quietpath_workers import pausing
from quietpath_workers.cache import RedisStore
from quietpath_workers.task_records import Change, Merge, Task
from quietpath_workers.work import INLINE_SECONDS, Work


class PortfolioWork(Work):
    """The job's `training` is the present round's plan, and a slice's start is its number."""

    request: PortfolioRequest

    def __init__(self, task: Task, store: RedisStore) -> None:
        super().__init__(task, store, PortfolioRequest)
        self._pricing = PortfolioPricing(self.request, self.artifacts(self._store), pausing.clock)

    def memory_needed(self) -> float:
        return self._pricing.memory_needed

    def perform(self) -> Change | Merge:
        if self.task.paths is None or self.task.is_outdated:
            return self._start()
        return self._simulate(self.task.paths[0])

    def _start(self) -> Merge:
        pricing, began = self._pricing, pausing.clock()
        run = pricing.start()
        while not run.ended and len(run.plan.slices) == 1 and pausing.clock() < began + INLINE_SECONDS:
            part = pricing.simulate(run.plan, next(pricing.issue(run)), self._late)
            pricing.absorb(run, part, self._late())
        return self.unless_started(self._advance(run))

    def _simulate(self, number: int) -> Merge:
        part = self._pricing.simulate(Plan.from_json(json.loads(self.task.training)), number, self._late)
        is_late = self._late()

        def merge(stored: bytes | None) -> Change:
            run = PortfolioRun.from_json(self.read_run(stored))
            self._pricing.absorb(run, part, is_late)
            return self._advance(run)

        return merge

    def _advance(self, run: PortfolioRun) -> Change:
        if run.ended:
            return self.succeeded(self._pricing.result(run))
        room = self.room_for_slices(run.issued - run.merged - len(run.waiting), len(run.waiting))
        numbers = islice(self._pricing.issue(run), room)
        slices = [self.task.slice_name(number, number + 1, DEFAULT_RESOLUTION) for number in numbers]
        return self.going_on(run.to_json(), self._pricing.progress(run), vars(run.plan), slices)
