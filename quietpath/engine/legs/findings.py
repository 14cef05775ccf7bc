"""What a leg's paths have shown, as plain data from which a run can be planned and reported."""

from dataclasses import dataclass, field, replace
from typing import Any, Self

from quietpath.estimators.bias import Source
from quietpath.estimators.terms import Term
from quietpath.planning.exercise_grids import takes_a_grid
from quietpath.problem import Problem


@dataclass(frozen=True)
class Pace:
    """What a leg's paths cost, and in what numbers it takes them. Costs are counted nanoseconds."""

    sampler: str
    path_cost: float  # 0 where nothing is left to chance
    pilot_paths: int  # before an error bar or a check is trusted
    block_paths: int
    slice_paths: int
    grain: int  # a later round's paths are a multiple of this
    least_paths: int = 1  # before it may stop
    training_cost: float = 0.0
    step_check_cost: float = 0.0  # relative to the paths' own cost, and 0 if there is no such check
    refinable: frozenset[Source] = frozenset()  # the biases that a finer resolution would reduce

    @property
    def is_exact(self) -> bool:
        """Return whether neither more paths nor a finer resolution would change what the leg has found."""
        return not (self.path_cost or self.refinable)


@dataclass(frozen=True)
class MarketNotes:
    """What the reply and the tolerance need of one position in today's market, whatever the technique."""

    warnings: list[str]
    diagnostics: dict[str, Any]
    cash_flow_times: list[float]
    cancelling: float  # how much of its payments cancels in its price
    least_size: float  # of which the default tolerance is at least a share
    has_a_grid_s_error: bool  # which is small, irregular and slow to fall

    @classmethod
    def of(cls, problem: Problem) -> Self:
        model, product, request = problem.model, problem.product, problem.request
        unit = 0.0 if request.tolerance or request.relative_tolerance else problem.scale
        return cls(
            warnings=[*problem.timeline.warnings, *model.warnings()],
            diagnostics=model.diagnostics() | ({} if problem.exact_steps else {"time_steps": problem.steps}),
            cash_flow_times=product.ledger_times.tolist(),
            cancelling=unit and unit * product.cancelling(model),
            least_size=unit and unit * product.least_size(model),
            has_a_grid_s_error=problem.case.has_surfaces or takes_a_grid(problem.timeline),
        )


@dataclass(frozen=True)
class TechniqueNotes:
    """What the reply needs of the estimator that valued one position."""

    technique: dict[str, Any]
    sampler: str
    methods: dict[str, str]  # of the Greeks
    jumping: list[str]  # the Greeks that are adjoint derivatives of a payoff that jumps
    is_degenerate: bool  # whether its error bar cannot be trusted
    warnings: list[str]
    error_bar_warnings: list[str]
    diagnostics: dict[str, Any] = field(default_factory=dict)
    plain_deviation: float = 0.0  # of one plain path's payoff, in units of the problem's scale
    bound: dict[str, Any] | None = None  # the method and the contract of any dual bound


@dataclass(frozen=True)
class Findings:
    """Its terms are from the holder's side and in the request's currency, by the name of their estimate."""

    paths: int
    pace: Pace
    total: dict[str, Term]  # of the leg's positions, each times its quantity
    each: dict[str, Term] = field(default_factory=dict)  # one unit of each position, in turn
    markets: list[MarketNotes] = field(default_factory=list)  # by position
    techniques: list[TechniqueNotes] = field(default_factory=list)
    paths_for_error_bars: float = 0.0  # that make them honest, whatever the tolerance
    most_growth: float | None = None  # of its paths in the next round, if less than its sampler allows
    may_be_an_anchor: bool = False
    anchor: "Anchored | None" = None  # where its terms are only the changes from those of an anchor
    noted_paths: int = 0  # in the slice that the notes are from

    @property
    def cost(self) -> float:
        """Return the counted nanoseconds that it took."""
        return self.pace.training_cost + self.pace.path_cost * self.paths

    def averaged_with(self, later: "Findings") -> "Findings":
        """Return the findings of both slices, with the notes of the longer."""
        noted = max(later, self, key=lambda each: each.noted_paths or each.paths)
        return replace(
            noted,
            paths=self.paths + later.paths,
            total=_averaged(self.total, later.total),
            each=_averaged(self.each, later.each),
            noted_paths=noted.noted_paths or noted.paths,
        )

    def pooled(self) -> "Findings":
        """Return the findings without their cells, which only further slices of the same leg need."""
        total, each = (
            {name: term.pooled() for name, term in terms.items()} for terms in (self.total, self.each)
        )
        return replace(self, total=total, each=each)


@dataclass(frozen=True)
class Anchored:
    """The stored estimates that a leg's changes are added to."""

    key: str
    findings: Findings
    distance: float  # from the anchor's market, in standard deviations


def _averaged(earlier: dict[str, Term], later: dict[str, Term]) -> dict[str, Term]:
    return {
        name: term.averaged_with(later[name]) if name in later else term for name, term in earlier.items()
    }
