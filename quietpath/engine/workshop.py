"""Building a job's legs in one process, and holding the few that it is working on."""

import contextlib
from dataclasses import dataclass, replace

from quietpath.api.results import CacheStatus, CacheUse
from quietpath.artifacts.memory import MemoryStore
from quietpath.artifacts.session import Artifacts
from quietpath.artifacts.store import Place
from quietpath.engine import repeats, reuse
from quietpath.engine.legs import anchors
from quietpath.engine.legs.anchors import Anchor
from quietpath.engine.legs.findings import Findings
from quietpath.engine.legs.group import Group
from quietpath.engine.legs.repricing import Repricing
from quietpath.engine.legs.scenarios import Scenarios
from quietpath.engine.legs.simulator import LostAnchorError, Simulator, WouldNotPayError
from quietpath.engine.legs.values import value_leg
from quietpath.engine.plan import LegSpec, Span
from quietpath.engine.targets import targets
from quietpath.engine.totals import Totals
from quietpath.estimators.anchored_database import PriceAlone
from quietpath.models.calibrations import Calibrations
from quietpath.planning.admission import memory_needed
from quietpath.planning.portfolio import Portfolio
from quietpath.planning.positions import Positions

_OWN_CACHE_BYTES = 128 << 20  # with the cache off, for what several legs of a portfolio need
_SHARED_BYTES = 200 << 20  # of the paths that a group keeps


@dataclass(frozen=True)
class Built:
    simulator: Simulator
    spec: LegSpec  # with what it took from the cache
    place: Place | None  # among the anchors
    cache: CacheUse
    lookups: list[tuple[str, CacheStatus]]  # by the kind of artifact


class Workshop:
    """Its memory does not grow with the positions, since it holds only the legs of one slice."""

    def __init__(self, positions: Positions, artifacts: Artifacts, price_alone: PriceAlone) -> None:
        self.positions, self._artifacts, self._price_alone = positions, artifacts, price_alone
        if isinstance(positions, Portfolio):  # whose legs are built again in each round, and borrow nothing
            store = MemoryStore(_OWN_CACHE_BYTES) if artifacts.mode == "off" else artifacts.store
            self._artifacts = replace(artifacts, store=store, mode="exact")
        self.uses_anchors = repeats.may_reuse(positions) and artifacts.mode == "nearby"
        self._held: list[Built] = []
        self._group: Group | None = None
        self._latest = LegSpec((0,))

    @property
    def memory_needed(self) -> float:
        """Return roughly how many bytes it holds for the leg that it is working on."""
        holdings, resolution = self._latest.holdings, self._latest.resolution
        most = max(memory_needed(self.positions.timeline_of(each, resolution)) for each in holdings)
        return most + _SHARED_BYTES * (len(holdings) > 1)

    def keep_only(self, specs: list[LegSpec]) -> None:
        self._held = [each for each in self._held if each.spec in specs]

    def simulator_of(self, spec: LegSpec) -> Simulator:
        """Return the simulator of a leg that is held."""
        return next(each.simulator for each in self._held if each.spec == spec)

    def built(self, span: Span) -> Built:
        """Return the span's leg, trained. A span that opens it decides what is taken from the cache."""
        opens = span.stop is None
        if not opens and (held := [each for each in self._held if each.spec == span.spec]):
            return held[0]
        self._latest = span.spec
        self._held.append(self._build(span.spec, opens))
        return self._held[-1]

    def _build(self, spec: LegSpec, opens: bool) -> Built:
        # A finer leg borrows nothing, since a neighbour's training may be the very thing that was too coarse.
        may_borrow = opens and not spec.resolution.is_refined
        artifacts = self._artifacts.pinned_to(spec.pins)
        artifacts.mode = self._artifacts.mode if may_borrow else artifacts.mode
        group = self._group_of(spec, artifacts)
        needs_its_place = self.uses_anchors and not spec.scenarios and (may_borrow or spec.anchor)
        place = anchors.place_of(group) if needs_its_place else None

        simulator: Simulator
        if spec.scenarios:
            simulator = Scenarios(group, spec.scenarios, artifacts)
        elif (
            place
            and (spec.anchor or not spec.attempt)
            and (repricing := self._repricing(spec, group, place, artifacts))
        ):
            key = repricing.anchored.key
            use = CacheUse(status="nearby", artifact=key)
            return Built(
                repricing,
                replace(spec, anchor=key),
                place,
                use,
                [(anchors.KIND, "nearby")],
            )
        elif spec.anchor:
            raise LostAnchorError
        else:
            simulator = value_leg(group, artifacts, self._price_alone)
        lookups = [(kind, status) for status, _, kind in artifacts.used]
        return Built(
            simulator,
            replace(spec, pins=artifacts.borrowed),
            place,
            artifacts.use,
            lookups,
        )

    def latest_group(self, spec: LegSpec) -> Group:
        """Return the positions that were resolved last, at whatever resolution, or else those of this leg."""
        return self._group or self._group_of(spec, self._artifacts)

    def _group_of(self, spec: LegSpec, artifacts: Artifacts) -> Group:
        """Return the leg's positions, resolved. Their calibrations are kept while they are the latest."""
        latest, obtain = self._group, artifacts.calibration
        if latest and latest.holdings == spec.holdings:
            latest.calibrations.obtain = obtain
            if latest.resolution == spec.resolution:
                return latest
        calibrations = (
            latest.calibrations if latest and latest.holdings == spec.holdings else Calibrations(obtain)
        )
        self._group = Group(self.positions, spec.holdings, spec.resolution, calibrations)
        return self._group

    def _repricing(self, spec: LegSpec, group: Group, place: Place, artifacts: Artifacts) -> Repricing | None:
        """Return a repricing from the leg's own anchor, or else from the nearest that suits it, or None."""
        keys = [spec.anchor] if spec.anchor else artifacts.store.nearest(place)[: anchors.REACH.tries]
        for artifact in filter(None, map(artifacts.store.get, keys)):
            with contextlib.suppress(WouldNotPayError):
                repricing = Repricing(group, Anchor.from_artifact(artifact), place.coordinates, artifacts)
                if self._may_meet_the_tolerances(spec, repricing):
                    return repricing.train()
        return None

    def _may_meet_the_tolerances(self, spec: LegSpec, repricing: Repricing) -> bool:
        """Return False if the anchor is the whole job's, and its own error or bias is already too large."""
        if len(spec.holdings) < len(self.positions.holdings):
            return True
        stored = repricing.anchored.findings
        unchanged = Findings(
            0, stored.pace, {}, {}, repricing.markets, stored.techniques, anchor=repricing.anchored
        )
        aims = targets(Totals(self.positions, [(spec, unchanged)]))
        return reuse.anchors_are_sharp_enough(aims) and all(each.bias <= each.allowed_bias for each in aims)
