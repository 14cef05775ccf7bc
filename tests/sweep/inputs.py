"""A model's market inputs by dotted path, and an oracle's derivative in any of them."""

import json
import random

import numpy as np

from tests.sweep.scenario import Bump, extrapolated, least_volatility, surfaces_of

# As in scenario.py, but wider: an oracle lays its grid out again for each model, which adds a little noise.
_BUMP = 0.02
_CHOSEN = 3  # of a random request's inputs
_NOT_INPUTS = "type", "kind", "time", "times", "strikes"


def _numbers(name, given):
    if isinstance(given, dict | list):
        for key, each in given.items() if isinstance(given, dict) else enumerate(given):
            if key not in _NOT_INPUTS:
                yield from _numbers(f"{name}.{key}", each)
    elif given is not None:
        yield name, given


def _keys(name):
    return [int(key) if key.isdigit() else key for key in name.split(".")[1:]]


def _mirrored(name):
    """The keys of an entry of the correlation matrix, on the other side of the diagonal."""
    field, *indices = _keys(name)
    return [field, *indices[::-1]] if field == "correlation" and indices else None


def inputs_of(model):
    """Those that are written in it, with their values."""
    numbers = _numbers("model", model)
    return {name: value for name, value in numbers if not _mirrored(name) or _keys(name) < _mirrored(name)}


def _holder(model, keys):
    for key in keys[:-1]:
        model = model[key]
    return model


def moved(model, name, amount):
    model = json.loads(json.dumps(model))  # which parts the lists that two assets share
    for keys in filter(None, (_keys(name), _mirrored(name))):
        _holder(model, keys)[keys[-1]] += amount
    return model


def _scale(request, name):
    """How far the input moves before the value bends."""
    model, maturity, keys = request["model"], request["product"]["maturity"], _keys(name)
    value, volatility = _holder(model, keys)[keys[-1]], least_volatility(model, 0)
    deviation, room = min(volatility * maturity**0.5, 0.15), 1.0
    if "values" in keys:  # a pillar that is close to the next moves the forward value between them far more
        times = _holder(model, keys[:-1])["times"]
        room = np.diff([0, *times])[keys[-1] : keys[-1] + 2].min() / times[keys[-1]]
    if {"rate", "dividend_yield"} & {*keys}:
        # With early exercise the value has a corner where a rate or a yield is zero.
        is_early = request["product"].get("exercise", "european") != "european"
        to_corner = max(10 * abs(value), 0.005) if is_early else np.inf
        return min(volatility / maturity**0.5, 0.2, to_corner) * room**0.5
    if {"rho", "correlation"} & {*keys}:
        return 1 - abs(value)
    if "surface" in keys and surfaces_of(model)[0].get("kind") != "local":
        return value / 10  # or it would make an arbitrage
    by_field = {"spot": deviation * value, "fraction": deviation, "jump_mean": 0.1}
    by_field["amount"] = deviation * np.mean(model["spot"])
    return next((by_field[key] for key in keys if key in by_field), value * room / 2)


def true_sensitivities(request, oracle, names):
    """{name: (value, error)}, as `true_values` gives for the Greeks."""

    def slope(name, fineness):
        step = _BUMP * _scale(request, name) / fineness
        up, down = (
            oracle(request | {"model": moved(request["model"], name, amount)}, fineness)(Bump())
            for amount in (step, -step)
        )
        return (up - down) / (2 * step), 1 / step

    return extrapolated(request, *({name: slope(name, fineness) for name in names} for fineness in (1, 2)))


def some_inputs(request):
    """By field first, so that a surface's many quotes do not crowd out the rest."""
    choices, by_field = random.Random(request["seed"]), {}
    for name in inputs_of(request["model"]):
        by_field.setdefault(_keys(name)[0], []).append(name)
    if request["model"]["type"] == "heston":  # whose Fourier integral is for independent assets
        by_field.pop("correlation", None)
    if "surface" in by_field:
        by_field["another quote"] = by_field["surface"]
    return [choices.choice(names) for names in choices.sample(list(by_field.values()), _CHOSEN)]
