"""Getting a request's policy, martingale and tilt: from the cache, from a neighbour, or by training."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import Any

from quietpath.api.techniques import ExercisePolicy
from quietpath.artifacts.artifact import Arrays
from quietpath.artifacts.session import Artifacts
from quietpath.exercise.bases import juneja_kalra, published
from quietpath.exercise.bases.basis import Basis, HedgingBasis
from quietpath.exercise.bases.every_asset import EveryAssetBasis
from quietpath.exercise.bases.general import GeneralBasis
from quietpath.exercise.bases.juneja_kalra import ExponentialMartingale
from quietpath.exercise.bases.levels import LevelBasis
from quietpath.exercise.bases.one_underlying import SpotBasis, SumBasis
from quietpath.exercise.bases.proxy import ProxyBasis
from quietpath.exercise.bases.rainbow import RainbowBasis
from quietpath.exercise.bermudan_option import BermudanOption
from quietpath.exercise.importance_sampling import Tilt, fit_tilt
from quietpath.exercise.martingale import Martingale
from quietpath.exercise.policies import longstaff_schwartz
from quietpath.exercise.policies.longstaff_schwartz import Regression
from quietpath.exercise.policies.policy import Policy
from quietpath.exercise.policies.spline_induction import SplineValueFunction
from quietpath.exercise.policies.spline_knots import choose_knots
from quietpath.exercise.policies.stochastic_mesh import Mesh, build_mesh
from quietpath.exercise.policies.tabulated_induction import TabulatedValueFunction
from quietpath.exercise.policies.tensor_induction import TensorValueFunction, has_knots_for
from quietpath.exercise.policies.variance_induction import VarianceValueFunction
from quietpath.exercise.reuse import Fitting, borrowable
from quietpath.exercise.scripted_stopping import ScriptedStopping
from quietpath.exercise.stopping_problem import StoppingProblem
from quietpath.exercise.strategy import Strategy
from quietpath.exercise.targets import cash_flows, fit_value, smooth_values
from quietpath.planning.exercise_grids import fits_a_variance_grid, takes_a_tensor_spline, tensor_spline_knots
from quietpath.planning.training_sizes import mesh_paths, regression_paths
from quietpath.problem import Problem

ValueFunction = (
    SplineValueFunction | TabulatedValueFunction | TensorValueFunction | VarianceValueFunction | Regression
)

_POLICY_BASES: dict[str, type[Basis]] = {
    "polynomial": published.PolynomialBasis,
    "gaussian": published.GaussianBasis,
    "andersen_broadie": published.AndersenBroadieBasis,
}
_VALUE_BASES = {
    "gaussian": juneja_kalra.gaussian,
    "hermite": juneja_kalra.hermite,
    "monomial": juneja_kalra.monomial,
}
# The less noise that a fit leaves, the fewer paths show whether a neighbour's will do.
_SPLINE_PILOT, _TILT_PILOT, _REGRESSION_PILOT = 64, 256, 1024
# With a neighbour's martingale, only the policy's few coefficients are left to fit.
_REFIT_DIVISOR, _LEAST_REFIT_PATHS = 6, 2048


def strongest_basis(bermudan: StoppingProblem) -> HedgingBasis:
    if isinstance(bermudan, ScriptedStopping):
        return LevelBasis(bermudan)
    if isinstance(bermudan, BermudanOption):
        case = bermudan.problem.case
        if not (case.is_bermudan_option or case.has_known_factor):
            return ProxyBasis(bermudan, _tailored_basis)
        if bermudan.geometric or bermudan.model.lognormal:
            return _tailored_basis(bermudan)
    return GeneralBasis(bermudan)


def _tailored_basis(bermudan: BermudanOption) -> HedgingBasis:
    if bermudan.geometric:
        return SpotBasis(bermudan)
    if not bermudan.rainbow:
        return SumBasis(bermudan)
    case = bermudan.problem.case
    has_conditionals = case.has_conditional_hedges and bermudan.strike > 0
    return EveryAssetBasis(bermudan) if has_conditionals else RainbowBasis(bermudan)


def _as_option(bermudan: StoppingProblem) -> BermudanOption:
    """Return the problem as a `BermudanOption`, for what the capability table offers to those alone."""
    assert isinstance(bermudan, BermudanOption)
    return bermudan


@dataclass(frozen=True)
class Trainer:
    bermudan: StoppingProblem
    artifacts: Artifacts

    @cached_property
    def value_function(self) -> ValueFunction:
        """Return the strongest policy for the problem, which is also its strongest martingale."""
        timeline, case = self.bermudan.problem.timeline, self.bermudan.problem.case
        if case.has_spline:
            return self._spline()
        if case.one_dimensional:
            return TabulatedValueFunction(_as_option(self.bermudan), self.artifacts.checkpoint)
        if fits_a_variance_grid(timeline):
            return VarianceValueFunction(_as_option(self.bermudan))
        if takes_a_tensor_spline(timeline):
            return self._tensor_spline()
        return self._hedged_regression(realised=True, paths=None)

    def _spline(self) -> SplineValueFunction:
        fitting = Fitting(
            "knots",
            {},
            train=lambda bermudan: {"knots": choose_knots(bermudan, self.artifacts.checkpoint)},
            build=lambda bermudan, arrays, _: SplineValueFunction(bermudan, arrays["knots"]),
            pilot_paths=_SPLINE_PILOT,
        )
        return borrowable(self.bermudan, self.artifacts, fitting)

    def _tensor_spline(self) -> TensorValueFunction:
        """Return the tensor spline, from the cache, from a neighbour or by induction.

        A neighbour's needs no pilot run, since only its knots' places could make it any worse than our own.
        """
        bermudan, checkpoint = _as_option(self.bermudan), self.artifacts.checkpoint
        artifact = self.artifacts.obtain(
            "tensor_spline",
            bermudan.problem,
            bermudan.cache_options,
            train=lambda base: TensorValueFunction(bermudan.on(base), checkpoint=checkpoint).arrays,
            accept=lambda neighbour: has_knots_for(bermudan, neighbour.arrays),
            sizing=tensor_spline_knots(bermudan.problem.case),
        )
        return TensorValueFunction(bermudan, artifact.arrays, checkpoint)

    @property
    def default_strategy(self) -> Strategy:
        return Strategy(self.bermudan, self.value_function, self.value_function)

    def policy(self, spec: ExercisePolicy | None, field: str = "policy") -> Policy:
        if spec is None:
            return self.value_function
        realised, basis = spec.type == "longstaff_schwartz", spec.basis or "auto"
        if spec.type != "mesh" and basis == "auto" and spec.model is None and field == "policy":
            return self._hedged_regression(realised, spec.training_paths)

        # The rest are asked for by name, to be just what they are; so no neighbour stands in for them.
        problem = self.bermudan.problem
        believed = self.bermudan.on(problem.under(f"{field}.model")) if spec.model else self.bermudan
        if spec.type == "mesh":
            return self.mesh(spec.training_paths or mesh_paths(problem.case, believed.last), believed)
        functions = _POLICY_BASES.get(basis, strongest_basis)(believed)
        usual = (
            believed.training_paths
            if basis == "auto"
            else regression_paths(believed.last, problem.case.assets, published=True)
        )
        paths = spec.training_paths or usual
        options: dict[str, Any] = {"policy": spec.model_dump(mode="json")}
        if isinstance(functions, GeneralBasis | LevelBasis):
            options |= functions.shape

        def train(_: Problem) -> Arrays:
            return longstaff_schwartz.fit(functions, realised, paths, self.artifacts.checkpoint)

        return Regression(functions, self._exactly("policy", options, train))

    def mesh(self, size: int, believed: StoppingProblem | None = None) -> Mesh:
        bermudan = _as_option(believed or self.bermudan)
        options = {"size": size, "model": bermudan.model.spec.model_dump(mode="json")}
        pieces = self.artifacts.pieces("mesh", bermudan.problem, options | bermudan.cache_options)
        arrays = self._exactly("mesh", options, lambda _: build_mesh(bermudan, size, pieces))
        return Mesh(bermudan, arrays)

    def martingale(self, basis: str, policy: Policy, spec: ExercisePolicy | None) -> Martingale:
        if basis == "spline":
            return self.value_function
        if basis == "auto":
            has_better = self.bermudan.problem.case.one_dimensional
            if not has_better and isinstance(policy, Regression) and policy.is_martingale_in(self.bermudan):
                return policy
            return self.value_function
        bermudan = _as_option(self.bermudan)
        functions = _VALUE_BASES[basis](bermudan)

        def train(_: Problem) -> Arrays:
            own_policy = self._unborrowed(policy, spec)
            return {"value": fit_value(bermudan, own_policy, functions, self.artifacts.checkpoint)}

        arrays = self._exactly("value", _fitted_to(basis, spec), train)
        return ExponentialMartingale(bermudan, functions, arrays["value"])

    def tilt(self, basis: str, policy: Policy, spec: ExercisePolicy | None) -> Tilt:
        bermudan, checkpoint = _as_option(self.bermudan), self.artifacts.checkpoint

        def train_as_in_paper(_: Problem) -> Arrays:
            states, values = cash_flows(bermudan, self._unborrowed(policy, spec), checkpoint)
            return fit_tilt(bermudan, states, values, _VALUE_BASES[basis](bermudan), checkpoint)

        def train(base: BermudanOption) -> Arrays:
            is_own = base.problem is bermudan.problem and spec is None and not self.artifacts.borrows
            trainer = self if is_own else Trainer(base, self.artifacts.private())
            states, values = smooth_values(base, trainer.value_function)
            return fit_tilt(base, states, values, None, checkpoint)

        if basis != "auto":
            return Tilt(bermudan, self._exactly("tilt", _fitted_to(basis, spec), train_as_in_paper))
        fitting = Fitting("tilt", {}, train, lambda here, arrays, _: Tilt(here, arrays), _TILT_PILOT, policy)
        return borrowable(bermudan, self.artifacts, fitting)

    def _unborrowed(self, policy: Policy, spec: ExercisePolicy | None) -> Policy:
        """Return `policy`, or one obtained without borrowing if it may be a neighbour's.

        An artifact must be a function of its request alone, so it is never fitted to a neighbour's policy.
        """
        if not self.artifacts.borrows:
            return policy
        return Trainer(self.bermudan, self.artifacts.private()).policy(spec)

    def _exactly(self, kind: str, options: dict[str, Any], train: Callable[[Problem], Arrays]) -> Arrays:
        """Return the arrays of an artifact for which no neighbour may stand in."""
        options = options | self.bermudan.cache_options
        return self.artifacts.obtain(kind, self.bermudan.problem, options, train).arrays

    def _hedged_regression(self, realised: bool, paths: int | None) -> Regression:
        doublings = self.bermudan.problem.case.resolution.policy
        if doublings and not paths:
            paths = 2**doublings * self.bermudan.training_paths

        def train(bermudan: StoppingProblem, lent: Arrays | None = None) -> Arrays:
            count = paths or bermudan.training_paths
            if lent:
                count = min(count, max(count // _REFIT_DIVISOR, _LEAST_REFIT_PATHS))
            basis = strongest_basis(bermudan)
            return longstaff_schwartz.fit(basis, realised, count, self.artifacts.checkpoint, lent)

        def build(bermudan: StoppingProblem, arrays: Arrays, borrowed: bool) -> Regression:
            has_policy = borrowed and bermudan.problem.case.early
            return Regression(strongest_basis(bermudan), train(bermudan, arrays) if has_policy else arrays)

        options = {"realised": realised, "paths": paths} | strongest_basis(self.bermudan).shape
        fitting = Fitting("regression", options, train, build, _REGRESSION_PILOT)
        return borrowable(self.bermudan, self.artifacts, fitting)


def _fitted_to(basis: str, policy: ExercisePolicy | None) -> dict[str, Any]:
    return {"basis": basis, "policy": policy and policy.model_dump(mode="json")}
