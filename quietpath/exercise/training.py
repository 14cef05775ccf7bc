"""Getting a request's policy, martingale and tilt: from the cache, from a neighbour, or by training."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

from quietpath.artifacts.artifact import Arrays
from quietpath.artifacts.session import Artifacts
from quietpath.exercise import classic, exponential, regression
from quietpath.exercise.basis import Basis
from quietpath.exercise.bermudan import Bermudan
from quietpath.exercise.borrowing import Fitting, borrowable
from quietpath.exercise.exponential import ExponentialMartingale
from quietpath.exercise.hinges import Hinges
from quietpath.exercise.knots import choose_knots
from quietpath.exercise.levelled import SpotBasis, SumBasis
from quietpath.exercise.mesh import Mesh, build_mesh
from quietpath.exercise.policy import Martingale, Policy
from quietpath.exercise.ranked import RankedBasis
from quietpath.exercise.regression import Regression
from quietpath.exercise.targets import cash_flows, fit_value, smooth_values
from quietpath.exercise.tilting import Tilt, fit_tilt
from quietpath.problem import Problem
from quietpath.spec import resolution
from quietpath.spec.techniques import ExercisePolicy

_CLASSIC: dict[str, type[Basis]] = {
    "polynomial": classic.PolynomialBasis,
    "gaussian": classic.GaussianBasis,
    "andersen_broadie": classic.AndersenBroadieBasis,
}
_PAPERS = {"gaussian": exponential.gaussian, "hermite": exponential.hermite, "monomial": exponential.monomial}


def _strongest_basis(bermudan: Bermudan) -> Basis:
    return {"geometric": SpotBasis, "sum": SumBasis}.get(bermudan.combine, RankedBasis)(bermudan)


def _default_paths(bermudan: Bermudan, classic: bool) -> int:
    return resolution.training_paths(bermudan.last, bermudan.model.assets, classic)


@dataclass(frozen=True)
class Trainer:
    bermudan: Bermudan
    artifacts: Artifacts

    @cached_property
    def value_function(self) -> Hinges | Regression:
        """The strongest policy for the problem, which is also its strongest martingale."""
        if not resolution.has_one_factor(self.bermudan.problem.request):
            return self._hedged_regression(realised=True, paths=None)
        fitting = Fitting(
            "knots",
            {},
            train=lambda bermudan: {"knots": choose_knots(bermudan, self.artifacts.checkpoint)},
            build=lambda bermudan, arrays, _: Hinges(bermudan, arrays["knots"]),
            pilot_paths=64,
        )
        return borrowable(self.bermudan, self.artifacts, fitting)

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
            size = spec.training_paths or resolution.mesh_paths(
                problem.request, problem.timeline.market, problem.timeline.maturity, believed.last
            )
            return self.mesh(size, believed)
        functions = _CLASSIC.get(basis, _strongest_basis)(believed)
        paths = spec.training_paths or _default_paths(believed, classic=basis != "auto")
        options = {"policy": spec.model_dump(mode="json"), "coarse": believed.coarse}
        artifact = self.artifacts.obtain(
            "policy",
            problem,
            options,
            lambda _: regression.fit(functions, realised, paths, self.artifacts.checkpoint),
        )
        return Regression(functions, artifact.arrays)

    def mesh(self, size: int, believed: Bermudan | None = None) -> Mesh:
        bermudan = believed or self.bermudan
        options = {
            "size": size,
            "model": bermudan.model.market.spec.model_dump(mode="json"),
            "coarse": bermudan.coarse,
        }
        artifact = self.artifacts.obtain(
            "mesh",
            self.bermudan.problem,
            options,
            lambda _: build_mesh(bermudan, size, self.artifacts.checkpoint),
        )
        return Mesh(bermudan, artifact.arrays)

    def martingale(self, basis: str, policy: Policy, spec: ExercisePolicy | None) -> Martingale:
        if basis == "auto":
            many_factors = not resolution.has_one_factor(self.bermudan.problem.request)
            if many_factors and isinstance(policy, Regression) and policy.hedges(self.bermudan):
                return policy
            return self.value_function
        functions = _PAPERS[basis](self.bermudan)

        def train(_: Problem) -> Arrays:
            return {
                "value": fit_value(
                    self.bermudan, self._unborrowed(policy, spec), functions, self.artifacts.checkpoint
                )
            }

        arrays = self._fitted_to_policy("value", basis, spec, train)
        return ExponentialMartingale(self.bermudan, functions, arrays["value"])

    def tilt(self, basis: str, policy: Policy, spec: ExercisePolicy | None) -> Tilt:
        checkpoint = self.artifacts.checkpoint
        if basis != "auto":

            def train_as_in_paper(_: Problem) -> Arrays:
                papers = _PAPERS[basis](self.bermudan)
                return fit_tilt(
                    self.bermudan,
                    *cash_flows(self.bermudan, self._unborrowed(policy, spec), checkpoint),
                    papers,
                    checkpoint,
                )

            return Tilt(self.bermudan, self._fitted_to_policy("tilt", basis, spec, train_as_in_paper))

        def train(bermudan: Bermudan) -> Arrays:
            at_home = (
                bermudan.problem is self.bermudan.problem and spec is None and not self.artifacts.borrows
            )
            own = self if at_home else Trainer(bermudan, self.artifacts.private())
            return fit_tilt(bermudan, *smooth_values(own.value_function), None, checkpoint)

        fitting = Fitting("tilt", {}, train, lambda bermudan, arrays, _: Tilt(bermudan, arrays), 256, policy)
        return borrowable(self.bermudan, self.artifacts, fitting)

    def _unborrowed(self, policy: Policy, spec: ExercisePolicy | None) -> Policy:
        """An artifact must be a function of its request alone, so it is never fitted to a neighbour's."""
        return (
            Trainer(self.bermudan, self.artifacts.private()).policy(spec)
            if self.artifacts.borrows
            else policy
        )

    def _fitted_to_policy(
        self, kind: str, basis: str, spec: ExercisePolicy | None, train: Callable[[Problem], Arrays]
    ) -> Arrays:
        options = {
            "basis": basis,
            "policy": spec and spec.model_dump(mode="json"),
            "coarse": self.bermudan.coarse,
        }
        return self.artifacts.obtain(kind, self.bermudan.problem, options, train).arrays

    def _hedged_regression(self, realised: bool, paths: int | None) -> Regression:
        def train(bermudan: Bermudan, lent: Arrays | None = None) -> Arrays:
            count = paths or _default_paths(bermudan, classic=False)
            count = min(count, max(count // 6, 2048)) if lent else count
            return regression.fit(
                _strongest_basis(bermudan), realised, count, self.artifacts.checkpoint, lent
            )

        def build(bermudan: Bermudan, arrays: Arrays, borrowed: bool) -> Regression:
            return Regression(_strongest_basis(bermudan), train(bermudan, arrays) if borrowed else arrays)

        alike = isinstance(basis := _strongest_basis(self.bermudan), RankedBasis) and not basis.traits.size
        options = {"realised": realised, "paths": paths, "assets_alike": alike}
        return borrowable(self.bermudan, self.artifacts, Fitting("regression", options, train, build, 1024))
