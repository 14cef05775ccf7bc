"""The one run loop. The library and the workers drive it alike, for a price, a comparison or a portfolio.

run = pricing.start()
for number in pricing.issue(run):
    pricing.absorb(run, pricing.simulate(run.plan, number, late), late())
pricing.result(run)
"""

from collections.abc import Callable, Iterator

from quietpath.api.errors import InvalidRequestError
from quietpath.api.requests import PriceRequest
from quietpath.api.results import CacheUse, Estimate, Progress, Result
from quietpath.artifacts.identity import request_key
from quietpath.artifacts.session import Artifacts, OutOfTimeError, out_of_time_in_training
from quietpath.engine import race, repeats, reuse, rounds, stopping
from quietpath.engine.legs import anchors
from quietpath.engine.legs.anchors import Anchor
from quietpath.engine.legs.findings import Findings
from quietpath.engine.legs.simulator import Late, LostAnchorError, WouldNotPayError
from quietpath.engine.overtime import OvertimeError, timely_setup, within_grace
from quietpath.engine.plan import Plan, Span
from quietpath.engine.report import portfolio, progress, trade
from quietpath.engine.report.common import was_cut_short
from quietpath.engine.run import Leg, Opening, Outcome, Part, Run, Setback, Slice, Sums
from quietpath.engine.totals import Totals
from quietpath.engine.workshop import Workshop
from quietpath.estimators.bias import Source
from quietpath.numerics.jit import clock
from quietpath.numerics.threads import one_thread
from quietpath.planning.portfolio import Portfolio
from quietpath.planning.positions import Positions, Trade
from quietpath.problem import recipe_of

_TRAINING_SHARE = 0.8  # of max_seconds, in counted time, which is seldom less than the real


class Pricing:
    def __init__(
        self, positions: Positions, artifacts: Artifacts, clock: Callable[[], float] = clock
    ) -> None:
        self.positions, self.request = positions, positions.request
        self._artifacts, self._clock = artifacts, clock
        self.workshop = Workshop(self.positions, artifacts, _price_alone)

    def repeat(self) -> Result | None:
        """Return the kept result of the very same request, or None."""
        return repeats.repeat_of(self.positions, self._artifacts.store)

    def start(self) -> Run:
        with timely_setup(self._artifacts.checkpoint, self._clock):
            return rounds.first_round(self.positions)

    def issue(self, run: Run) -> Iterator[int]:
        """Hand out the numbers of the run's remaining slices, for as long as the caller takes them."""
        while run.issued < run.plan.stop and not run.ended:
            run.pending.append(run.issued)
            run.issued += 1
            yield run.issued - 1

    def train(self) -> None:
        """Train the job's first leg, as one who helps with that does."""
        [span, *_] = self.start().plan.spans(0)
        with one_thread(), timely_setup(self._artifacts.checkpoint, self._clock):
            self.workshop.built(span)

    def simulate(self, plan: Plan, number: int, late: Late) -> Slice:
        """Simulate a slice: one block if it can, and then until it is done or `late`."""
        spans, done = plan.spans(number), Slice(number)
        needed_later = [
            each.trial.incumbent if each.trial else each.spec for each in spans if each.trial or each.stop
        ]
        with one_thread():
            for span in spans:
                self.workshop.keep_only(needed_later)  # an opening is measured at once, and is not held
                is_skipped = done.outcomes and late()
                done.outcomes.append(Outcome(span) if is_skipped else self._outcome(span, done, late))
        return done

    def _outcome(self, span: Span, done: Slice, late: Late) -> Outcome:
        """Simulate one span, and add what it cost to its slice."""
        began = trained = self._clock()
        try:
            with timely_setup(self._artifacts.checkpoint, self._clock):
                built = self.workshop.built(span)
            trained, simulator, opening, stop = self._clock(), built.simulator, None, span.stop
            if stop is None:
                target = stopping.first_target(simulator.pace, self.positions.given_paths)
                opening = Opening(built.spec, target, built.place, built.cache)
                stop = min(target, simulator.pace.slice_paths)
                done.lookups += built.lookups
            with within_grace(late, self._clock):
                simulated = simulator.simulate(span.start, stop, span.unchecked, late)
            findings = simulated.findings
            if opening and simulated.moments is not None:
                findings = simulator.findings(simulated.moments, simulated.paths)
            done.simulate_seconds += self._clock() - trained
            done.cost += simulated.paths * simulator.pace.path_cost
            if span.trial and not (findings and race.wins(span.trial, findings.pooled())):
                return Outcome(span, setback=Setback.LOST_ITS_TRIAL)
            part = Part(simulated.paths, simulated.moments, findings) if simulated.paths else None
            return Outcome(span, stop - span.start, part, opening)
        except (OutOfTimeError, OvertimeError) as error:
            done.ran_out_in_training |= isinstance(error, OutOfTimeError)
            return Outcome(span)
        except WouldNotPayError:
            return Outcome(span, setback=Setback.ANCHOR_DOES_NOT_SUIT)
        except LostAnchorError:
            return Outcome(span, setback=Setback.ANCHOR_IS_LOST)
        except InvalidRequestError:
            if not span.trial:  # whose leg has shown that the request can be served
                raise
            return Outcome(span, setback=Setback.LOST_ITS_TRIAL)
        finally:
            done.train_seconds += trained - began

    def absorb(self, run: Run, done: Slice, out_of_time: bool) -> None:
        """Merge a slice, unless it is a repeat. At the end of a round, plan the next or end the run."""
        if done.number not in run.pending:
            return
        run.pending.remove(done.number)
        run.train_seconds += done.train_seconds
        run.simulate_seconds += done.simulate_seconds
        run.ran_out_in_training |= done.ran_out_in_training
        is_whole = all(outcome.is_whole for outcome in done.outcomes)
        ends_the_round = is_whole and run.issued == run.plan.stop and not run.pending
        with one_thread():
            for outcome in done.outcomes:
                self._merge(run, outcome, is_last=(out_of_time or not is_whole))
            if ends_the_round:
                rounds.next_round(self.positions, run)
        if (out_of_time or not is_whole) and not run.ended:
            run.ended = run.out_of_time = True

    def _merge(self, run: Run, outcome: Outcome, is_last: bool) -> None:
        span, part, leg = outcome.span, outcome.part, run.legs[outcome.span.leg]
        if outcome.setback is Setback.ANCHOR_IS_LOST:
            leg.fallback = rounds.sharpest(leg)
        if outcome.setback and not span.trial:
            leg.has_given_up, leg.findings = True, None
        if not part or leg.has_given_up:
            return
        if opening := outcome.opening:
            if span.trial:
                leg.fallback, leg.checked_paths = rounds.sharpest(leg), 0
            leg.spec, leg.target, leg.place = opening.spec, opening.target, opening.place or leg.place
            leg.cache = leg.cache if leg.spec.resolution.is_refined else opening.cache
            run.sums[span.leg] = Sums()
        leg.checked_paths += 0 if Source.STEPS in span.unchecked else part.paths

        sums = run.sums[span.leg]
        merged_before = sums.paths
        sums.take(span.start, part)
        if is_last:
            sums.take_all()
        if sums.measured:
            leg.findings = sums.measured.pooled()
        elif opening:
            leg.findings = part.findings
        elif sums.moments and sums.paths > merged_before:
            leg.findings = self.workshop.simulator_of(span.spec).findings(sums.moments, sums.paths)

    def progress(self, run: Run) -> Progress:
        return progress.progress(self.positions, run)

    def result(self, run: Run) -> Result:
        """Return the result of a run that has ended. Cache a costly one of `auto`, with any anchors."""
        totals = self._totals(run)
        result = self._reply(run, totals)
        is_repriced = any(each.anchor for each in totals.findings)
        if not (
            result.converged
            and repeats.may_reuse(self.positions)
            and (is_repriced or reuse.is_costly(totals))
        ):
            return result
        sharpened = {
            number: leg.findings for number, leg in enumerate(run.legs) if leg.answer and leg.findings
        }
        settled = reuse.with_settled_biases(sharpened, totals) if sharpened else {}
        keys = [self._leave_an_anchor(run.legs[number], findings) for number, findings in settled.items()]
        if result.cache.status != "nearby":  # which must still say that its bits depend on a neighbour
            result.cache = CacheUse(
                status="miss", artifact=keys[0] if keys else request_key(repeats.KIND, self.request)
            )
        repeats.keep(self.request, result, self._artifacts.store)
        return result

    def _totals(self, run: Run) -> Totals:
        """Return the totals of all that the run has found, or raise if it has valued nothing."""
        found = [
            (leg.spec, leg.answer or (rounds.sharpest(leg) if was_cut_short(run) else leg.findings))
            for leg in run.legs
        ]
        totals = Totals(self.positions, [(spec, findings) for spec, findings in found if findings])
        if totals.values:
            return totals
        if run.ran_out_in_training:
            raise out_of_time_in_training(self.request)
        message = f"{self.request.max_seconds:g} s ran out before the first paths were done; allow more"
        raise OutOfTimeError.at("max_seconds", message)

    def _reply(self, run: Run, totals: Totals) -> Result:
        if isinstance(self.positions, Portfolio):
            return portfolio.result(self.positions, run, totals)
        [member] = self.workshop.latest_group(run.legs[0].spec).members
        return trade.result(member.problem, run, totals)

    def _leave_an_anchor(self, leg: Leg, findings: Findings) -> str:
        """Store the leg's findings as an anchor, and return its key."""
        assert leg.place
        request = self.positions.request_of(leg.spec.holdings[0])
        key = request_key(anchors.KIND, request, leg.place.family)
        recipe = recipe_of(request, leg.spec.resolution)
        anchor = Anchor(key, recipe, leg.spec.pins, leg.place.coordinates, findings)
        self._artifacts.store.put(anchor.to_artifact(), leg.place)
        return key


def _price_alone(request: PriceRequest, artifacts: Artifacts) -> Estimate:
    """Return the price of a request that is run as a part of another's training.

    Its work is capped by counted cost and not by the clock, so that it repeats to the bit.
    """
    pricing = Pricing(Trade(request), artifacts)
    nanoseconds_left = _TRAINING_SHARE * request.max_seconds * 1e9
    run = pricing.start()
    for number in pricing.issue(run):
        done = pricing.simulate(run.plan, number, lambda: False)
        artifacts.checkpoint()
        nanoseconds_left -= done.cost
        pricing.absorb(run, done, out_of_time=nanoseconds_left < 0)
    price = pricing._reply(run, pricing._totals(run)).price
    assert price
    return price
