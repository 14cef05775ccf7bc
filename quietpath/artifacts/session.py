"""How one request gets its artifacts: an exact hit, a neighbour that passes a pilot, or training."""

from collections.abc import Callable, Collection
from dataclasses import dataclass, field, replace
from typing import Any

from quietpath.api.errors import InvalidRequestError, QuietpathError
from quietpath.api.parsing import kind_of
from quietpath.api.requests import Instructions, Request
from quietpath.api.results import CacheStatus, CacheUse
from quietpath.artifacts.artifact import Arrays, Artifact
from quietpath.artifacts.identity import Reach, calibration_key, exact_key, key_with_no_correlation, place_of
from quietpath.artifacts.pieces import Checkpoint, Pieces, Share, alone
from quietpath.artifacts.store import Place, Store
from quietpath.models.calibrations import Calibrations
from quietpath.planning.migration import migrated_recipe
from quietpath.planning.resolution import Resolution
from quietpath.problem import Problem, resolve

Train = Callable[[Problem], Arrays]
Pins = dict[
    str, tuple[str, dict[str, Any]]
]  # by an artifact's own key: the key that was used, and its recipe
_TELLING: list[CacheStatus] = ["hit", "nearby", "miss", "off"]  # of several, the last is reported


def most_telling(statuses: Collection[str]) -> CacheStatus:
    return next((status for status in reversed(_TELLING) if status in statuses), "off")


def from_recipe(recipe: dict[str, Any], kind: type[Request] | None = None) -> tuple[Request, Resolution]:
    """Return the request and the resolution of a recipe. The request's `kind` is otherwise inferred."""
    fields = {name: value for name, value in recipe.items() if name != "resolution"}
    request = (kind or kind_of(fields)).model_validate(migrated_recipe(fields))
    return request, Resolution(*recipe.get("resolution", ()))


class OutOfTimeError(InvalidRequestError):
    pass


def out_of_time_in_training(request: Instructions) -> QuietpathError:
    message = f"{request.max_seconds:g} s ran out during training, before any estimate"
    return OutOfTimeError.at("max_seconds", f"{message}; allow more, or train less")


@dataclass
class Artifacts:
    """Training is a pure function of a request. So the `pins` of a leg's first worker let any other
    worker get the very same artifacts, by training them again if the cache has lost them."""

    store: Store
    mode: str
    checkpoint: Checkpoint
    pins: Pins = field(default_factory=dict)
    share: Share = alone
    used: list[tuple[CacheStatus, str, str]] = field(default_factory=list)  # status, key, kind
    unreported: set[str] = field(default_factory=set)  # the keys among those that no reply tells of
    _fits: set[str] = field(default_factory=set)  # the keys of calibrations

    @property
    def use(self) -> CacheUse:
        """Return the most telling cache status, and the first artifact that had it.

        A surface is fitted again after every tick, so its fit counts only if nothing else was used.
        """
        reported = [(status, key) for status, key, _ in self.used if key not in self.unreported]
        reported = [(status, key) for status, key in reported if key not in self._fits] or reported
        telling = most_telling([status for status, _ in reported])
        if telling == "off":
            return CacheUse(status="off", artifact=None)
        return CacheUse(status=telling, artifact=next(key for status, key in reported if status == telling))

    def leave_unreported(self, artifact: Artifact) -> None:
        """Leave an artifact out of the reply's cache status. The metrics still count it.

        This is for one that only accompanies another, whose use is what the reply reports.
        """
        self.unreported.add(artifact.key)

    def is_borrowed(self, artifact: Artifact) -> bool:
        return artifact.key not in self.pins

    @property
    def borrows(self) -> bool:
        return bool(self.borrowed)

    @property
    def borrowed(self) -> Pins:
        """Return the pins of the neighbours that stand in for the request's own artifacts."""
        return {own: pin for own, pin in self.pins.items() if own != pin[0]}

    def pinned_to(self, pins: Pins) -> "Artifacts":
        """Return a session that borrows just these artifacts, as the one that chose them did."""
        return replace(self.private(), pins=dict(pins))

    def private(self) -> "Artifacts":
        """Return a session for what is trained on the way to an artifact: never borrowed, nor reported."""
        mode = "off" if self.mode == "off" else "exact"
        return Artifacts(self.store, mode, self.checkpoint, share=self.share)

    def base_of(self, recipe: dict[str, Any]) -> Problem:
        """Return the problem that an artifact was trained on, from its recipe."""
        return resolve(*from_recipe(recipe), calibrations=Calibrations(self.private().calibration))

    def pieces(self, kind: str, problem: Problem, options: dict[str, Any]) -> Pieces:
        """Return the `Pieces` that share out a training which depends on the problem and `options` alone."""
        return Pieces(exact_key(kind, problem, options), self.checkpoint, self.share)

    def obtain(
        self,
        kind: str,
        problem: Problem,
        options: dict[str, Any],
        train: Train,
        accept: Callable[[Artifact], bool] | None = None,
        reach: Reach = Reach(),  # noqa: B008
        sizing: object = None,
    ) -> Artifact:
        """Return the problem's artifact: an exact hit, an accepted neighbour, or one that is newly trained.

        `options` and `sizing` hold all else that `train` depends on; a neighbour may differ in `sizing`.
        Without `accept`, neighbours are not used.
        """
        key = self._own_key(kind, problem, options | {"sizing": sizing})
        if key in self.pins:
            return self.remake(kind, *self.pins[key], train)
        artifact, status = self._find_or_train(kind, key, problem, options, train, accept, reach)
        self.pins[key] = artifact.key, artifact.recipe
        self.used.append((status, artifact.key, kind))
        return artifact

    def calibration(self, kind: str, digest: str, fit: Callable[[], Arrays]) -> Arrays:
        """Return a fit to market data alone, from the cache if it is there.

        Any contract may share it, and every worker would make the same one.
        """
        key = calibration_key(kind, digest)
        status: CacheStatus

        def make() -> Artifact:
            self.checkpoint()
            return Artifact(key, kind, {}, fit())

        if self.mode == "off":
            artifact, status = make(), "off"
        elif found := self.store.get(key):
            artifact, status = found, "hit"
        else:
            artifact, status = self._train_once(key, make)
        self.used.append((status, key, kind))
        self._fits.add(key)
        return artifact.arrays

    def remake(self, kind: str, key: str, recipe: dict[str, Any], train: Train) -> Artifact:
        """Return the artifact of `recipe`, from the cache if it is there, or else by training it again."""

        def make() -> Artifact:
            return Artifact(key, kind, recipe, train(self.base_of(recipe)))

        return make() if self.mode == "off" else self.store.get(key) or self._train_once(key, make)[0]

    def _own_key(self, kind: str, problem: Problem, options: dict[str, Any]) -> str:
        """Return the artifact's exact key, or the one under which an earlier release has stored it."""
        key, earlier = exact_key(kind, problem, options), key_with_no_correlation(kind, problem, options)
        if earlier is None or key in self.pins or self.mode == "off":
            return key
        return earlier if earlier in self.pins or self.store.get(earlier) else key

    def _find_or_train(
        self,
        kind: str,
        key: str,
        problem: Problem,
        options: dict[str, Any],
        train: Train,
        accept: Callable[[Artifact], bool] | None,
        reach: Reach,
    ) -> tuple[Artifact, CacheStatus]:
        def make() -> Artifact:
            return Artifact(key, kind, problem.recipe, train(problem))

        if self.mode == "off":
            return make(), "off"
        if artifact := self.store.get(key):
            return artifact, "hit"
        place = place_of(kind, problem, options, reach) if accept else None
        for closest in self.store.nearest(place)[: reach.tries] if place and self.mode == "nearby" else ():
            artifact = self.store.get(closest)
            if artifact and closest == key:  # another worker has just trained it
                return artifact, "hit"
            if artifact and accept and accept(artifact):
                return artifact, "nearby"
        return self._train_once(key, make, place)

    def _train_once(
        self, key: str, make: Callable[[], Artifact], place: Place | None = None
    ) -> tuple[Artifact, CacheStatus]:
        with self.store.training(key, self.checkpoint):
            if artifact := self.store.get(key):
                return artifact, "hit"
            artifact = make()
            self.store.put(artifact, place)
        return artifact, "miss"
