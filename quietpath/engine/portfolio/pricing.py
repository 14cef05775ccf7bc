"""One portfolio, ready to simulate any slice. The library and the workers drive it alike."""

from collections.abc import Callable, Iterator
from dataclasses import replace

from quietpath.api.errors import QuietpathError
from quietpath.api.portfolio import PortfolioRequest
from quietpath.api.results import Progress, Result
from quietpath.artifacts.memory import MemoryStore
from quietpath.artifacts.session import Artifacts, OutOfTimeError
from quietpath.engine.overtime import OvertimeError, timely_setup, within_grace
from quietpath.engine.portfolio import report, rounds
from quietpath.engine.portfolio.batches import PRICES, Batch, Findings, kinds_of
from quietpath.engine.portfolio.group import Group
from quietpath.engine.portfolio.prices import Prices
from quietpath.engine.portfolio.run import Plan, PortfolioRun, Slice
from quietpath.engine.portfolio.scenarios import Scenarios
from quietpath.engine.portfolio.totals import Totals
from quietpath.engine.replies import finite
from quietpath.numerics.threads import one_thread
from quietpath.planning.portfolio import Portfolio
from quietpath.planning.resolution import Resolution

_OWN_CACHE_BYTES = 128 << 20  # with the cache off, for what several batches of the job need
_SHARED_BYTES = 200 << 20  # of the paths that a group keeps


class PortfolioPricing:
    """It holds one group at a time, so its memory does not grow with the positions."""

    def __init__(self, request: PortfolioRequest, artifacts: Artifacts, clock: Callable[[], float]) -> None:
        self.portfolio, self._clock = Portfolio(request), clock
        store = MemoryStore(_OWN_CACHE_BYTES) if request.cache == "off" else artifacts.store
        self._artifacts = replace(artifacts, store=store, mode="exact")
        self._held: tuple[int, Resolution] | None = None
        self._group: Group
        self._simulators: dict[type, Prices | Scenarios] = {}

    def start(self) -> PortfolioRun:
        try:
            with timely_setup(self._artifacts.checkpoint, self._clock):
                return rounds.first_round(self.portfolio)
        except OutOfTimeError:
            raise self._too_late() from None

    @property
    def memory_needed(self) -> float:
        """Return roughly how many bytes it holds for the group that it is working on."""
        return _SHARED_BYTES + (self._group.memory_needed if self._held else 0.0)

    def issue(self, run: PortfolioRun) -> Iterator[int]:
        """Hand out the numbers of the round's remaining slices, for as long as the caller takes them."""
        while run.issued < run.plan.stop and not run.ended:
            run.issued += 1
            yield run.issued - 1

    def simulate(self, plan: Plan, number: int, late: Callable[[], bool]) -> Slice:
        part = Slice(number, [], 0.0, 0.0, [])
        with one_thread():
            for batch in plan.batches(number):
                part.findings.append(None if late() else self._simulate(plan, batch, part, late))
        part.lookups = [status for status, _, _ in self._artifacts.used]
        self._artifacts.used.clear()
        return part

    def _simulate(self, plan: Plan, batch: Batch, part: Slice, late: Callable[[], bool]) -> Findings | None:
        began = self._clock()
        try:
            with timely_setup(self._artifacts.checkpoint, self._clock):
                simulator = self._simulator(plan, batch)
            trained = self._clock()
            with within_grace(late, self._clock):
                findings = simulator.simulate(batch, late)
        except (OutOfTimeError, OvertimeError):
            return None
        part.train_seconds += trained - began
        part.simulate_seconds += self._clock() - trained
        return findings

    def _simulator(self, plan: Plan, batch: Batch) -> Prices | Scenarios:
        if self._held != (batch.group, batch.resolution):
            self._held, self._simulators = None, {}
            self._artifacts.pins.clear()
            self._group = Group(self.portfolio, plan.groups[batch.group], batch.resolution, self._artifacts)
            self._held = batch.group, batch.resolution
        simulator = Prices if batch.kind == PRICES else Scenarios
        if simulator not in self._simulators:
            self._simulators[simulator] = simulator(self._group)
        return self._simulators[simulator]

    def absorb(self, run: PortfolioRun, part: Slice, out_of_time: bool) -> None:
        """Merge a slice and, at the end of a round, plan the next one or end the run."""
        if not run.plan.batches(part.number):  # a repeat, from an earlier round
            return
        run.take(part)
        if None in part.findings or (out_of_time and run.merged < run.plan.stop):
            run.cut_short()
        elif run.merged == run.plan.stop:
            rounds.next_round(self.portfolio, run)
            if out_of_time and not run.ended:
                run.cut_short()

    def progress(self, run: PortfolioRun) -> Progress:
        """Return the run's progress. Its fraction is the share merged of the slices planned so far."""
        prices, fraction = run.found(PRICES), run.merged / run.plan.stop
        if len(prices) < len(run.plan.groups):
            return Progress(fraction=fraction, paths=0)
        [total] = Totals(self.portfolio, run).of("price")
        return Progress(
            fraction=fraction, paths=max(each.paths for each in prices), price=finite(total.estimate, 1.0)
        )

    def result(self, run: PortfolioRun) -> Result:
        request = self.portfolio.request
        if any(None in run.findings[kind] for kind in kinds_of(request)):
            raise self._too_late()
        return report.result(Totals(self.portfolio, run))

    def _too_late(self) -> QuietpathError:
        seconds = self.portfolio.request.max_seconds
        message = f"{seconds:g} s ran out before every position had an estimate; allow more"
        return OutOfTimeError.at("max_seconds", message)
