"""Generated loops against NumPy, and their derived adjoints against bumps of NumPy. Nothing is sampled."""

import numpy as np
import pytest

from quietpath.compiler.recurrence import Picked, Recurrence, StepTerms, Tables
from quietpath.graph.values import held, sqrt, where
from quietpath.numerics.groups import GROUPS
from tests.graph.formulas import NUMPY, SYMBOLIC, formula

STEPS, ASSETS, BUMP = 4, 2, 1e-6


class Walk:
    """A random step function, with a state, a draw and a term."""

    def __init__(self, seed, paths):
        self.seed, rng = seed, np.random.default_rng(seed)
        self.start, self.draws = rng.normal(size=(ASSETS, paths)), rng.normal(size=(STEPS, ASSETS, paths))
        self.levels = rng.normal(size=(STEPS, ASSETS))

    def by_numpy(self, start=0.0, draws=0.0, levels=0.0):
        """Return the states and the payments, with these amounts added to the inputs."""
        states, payments = [self.start + start], []
        for draw, level in zip(self.draws + draws, self.levels + levels, strict=True):
            state, payment = formula(self.seed, NUMPY, states[-1], draw, level[:, None])
            states.append(state)
            payments.append(payment)
        return np.array(states), np.array(payments)

    def compiled(self):
        """Return the loop, its arguments with the states filled, and the payments."""

        @Recurrence
        def loop(state, draw, terms):
            after, payment = formula(self.seed, SYMBOLIC, state, draw, terms.level)
            return {"state": after, "payment": payment}

        states = np.concatenate([self.start[None], np.full(self.draws.shape, np.nan)])
        terms = StepTerms.of(STEPS, ASSETS, {"level": self.levels})
        arguments = {"state": states, "draw": self.draws, "terms": terms}
        [payments] = loop("payment", **arguments)
        return loop, arguments, payments


@pytest.mark.parametrize("seed", range(8))
def test_a_loop_gives_what_numpy_gives(seed):
    walk = Walk(seed, paths=1500)
    _, arguments, payments = walk.compiled()
    states, true_payments = walk.by_numpy()
    assert arguments["state"] == pytest.approx(states, abs=1e-11)
    assert payments == pytest.approx(true_payments, abs=1e-11)


def test_a_path_s_bits_do_not_depend_on_the_paths_beside_it():
    walk = Walk(seed=1, paths=2100)
    loop, arguments, payments = walk.compiled()
    for paths in (slice(0, 0), slice(5, 7), slice(3, 34), slice(1, 34), slice(7, 1100)):
        some = {name: arguments[name][..., paths].copy() for name in ("state", "draw")}
        [again] = loop("payment", **some, terms=arguments["terms"])
        assert np.array_equal(again, payments[..., paths])


@pytest.mark.parametrize("seed", range(6))
def test_an_adjoint_is_the_slope_of_numpy_s_values(seed):
    walk, rng = Walk(seed, paths=2 * GROUPS), np.random.default_rng(100 + seed)
    loop, arguments, payments = walk.compiled()
    seeds = {"state": rng.normal(size=arguments["state"].shape), "payment": rng.normal(size=payments.shape)}
    of_start, of_draws = np.zeros((1, *walk.start.shape)), np.zeros(walk.draws.shape)
    of_terms = StepTerms(("level",), np.zeros((STEPS, 1, ASSETS, GROUPS)))
    loop.pull_back(seeds, {"state": of_start, "draw": of_draws, "terms": of_terms}, **arguments)

    def slope(name, direction):
        """Return the seeded sum's derivative along a direction, [asset, path]."""
        up, down = (walk.by_numpy(**{name: sign * BUMP * direction}) for sign in (1, -1))
        pairs = zip(seeds.values(), up, down, strict=True)
        return sum((weights * (high - low)).sum(axis=0) for weights, high, low in pairs) / (2 * BUMP)

    assert of_start[0] == pytest.approx(slope("start", 1.0), abs=1e-6)
    for step, unit in enumerate(np.eye(STEPS)):
        assert of_draws[step] == pytest.approx(slope("draws", unit[:, None, None]), abs=1e-6)
        by_group = slope("levels", unit[:, None]).reshape(ASSETS, -1, GROUPS).sum(axis=1)
        assert of_terms.values[step, 0] == pytest.approx(by_group, abs=1e-6)


@Recurrence
def look_up(place, table):
    first, second = table.at(place)
    return {"found": first + 10 * second}


def test_a_table_is_linear_between_its_nodes_and_flat_beyond():
    rng = np.random.default_rng(0)
    tables, pages = rng.normal(size=(2, 7, 2)), np.array([1, 1, 0])
    places = rng.uniform(-2, 9, size=(3, 1, GROUPS))
    places[0, 0, :5] = 0, 6, np.inf, -np.inf, 1e300
    arguments = {"place": places, "table": Tables([tables], pages)}

    def by_numpy(tables):
        columns = tables[pages] @ [1, 10]
        return np.array([np.interp(at, range(7), column) for at, column in zip(places, columns, strict=True)])

    [found] = look_up("found", **arguments)
    assert found == pytest.approx(by_numpy(tables), abs=1e-13)

    sums, seeds = np.zeros((2, GROUPS, 7, 2), np.float32), rng.normal(size=places.shape)
    look_up.pull_back({"found": seeds}, {"table": Tables([sums], pages)}, **arguments)
    for page, node, column in np.ndindex(tables.shape):
        unit = np.zeros(tables.shape)
        unit[page, node, column] = 1
        assert sums[page, :, node, column] == pytest.approx((seeds * by_numpy(unit)).sum((0, 1)), abs=1e-5)


def test_a_place_that_is_no_number_reads_nothing_outside_its_table():
    table = Tables([np.ones((1, 7, 2))], np.zeros(1, int))
    [found] = look_up("found", place=np.full((1, 1, 40), np.nan), table=table)
    assert np.all(found == 11)


def test_a_page_outside_its_array_is_refused():
    table = Tables([np.ones((2, 7, 2))], np.array([0, 2]))
    with pytest.raises(IndexError):
        look_up("found", place=np.zeros((2, 1, 40)), table=table)


@Recurrence
def add_up(total, amount):
    return {"total": total + amount}


def test_picked_pages_and_a_state_of_one_node():
    amounts, total = np.arange(12.0).reshape(4, 3), np.zeros((1, 3))
    add_up(total=total, amount=Picked(amounts, np.array([3, 0, 3])))
    assert total[0].tolist() == (2 * amounts[3] + amounts[0]).tolist()


def test_arrays_of_different_paths_are_refused():
    with pytest.raises(ValueError, match="paths"):
        add_up(total=np.zeros((1, 3)), amount=np.zeros((2, 4)))


def test_what_is_held_or_infinitely_steep_or_not_taken_has_no_slope():
    @Recurrence
    def corners(x):
        return {"value": held(x) * 5 + sqrt(x) + where(x > 0, 1 / x, 0.0)}

    x, adjoint = np.array([[0.0, 4.0]]), np.zeros((1, 2))
    corners.pull_back({"value": np.ones((1, 2))}, {"x": adjoint}, x=x)
    assert adjoint.tolist() == [[0, 1 / 4 - 1 / 16]]


def test_a_step_cannot_branch_on_a_path_s_value():
    with pytest.raises(TypeError, match="where"):
        Recurrence(lambda x: {"value": x if x > 0 else 0})("value", x=np.ones((1, 2)))
