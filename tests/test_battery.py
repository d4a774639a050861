"""Models, chains, verbs, methods and transformations together: each combination works, or is refused with a reason.

The full product has thousands of members, and tracing one takes about a second. So every refusal is tried, a seeded
covering set of the others is traced, and a smaller one is run. JSWITCH_WIDE_BATTERY=1 traces more.
"""

import functools
import itertools
import os
import random

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from builders import as_dtype, chains, data_for, zoo

import jswitch as js

KEY, CHAINS, LENGTH = jax.random.key(0), chains(), 5
METHODS = {
    "default": None,
    "exact": js.Exact(),
    "parallel": js.Exact(parallel=True),
    "collapse": js.Collapse(2),
    "imm": js.IMM(),
    "double_filter": js.DoubleFilter(),
    "particles": js.Particles(KEY, 8),
}


def ahead(model):
    return {"future_inputs": np.ones((2, 1), model._dtype)} if model.input_dim else {}


def live(model, y, method, inputs=None):
    state = js.start_filter(model, lag=1, method=method)

    def step(state, row):
        return js.update_filter(model, state, row[0], inputs=row[1])

    state, rows = jax.lax.scan(step, state, (y, inputs))
    return rows, js.smooth_recent(model, state)


VERBS = {
    "log_likelihood": js.log_likelihood,
    "filter": js.filter,
    "smooth": js.smooth,
    "decode": js.decode,
    "predict": js.predict,
    "impute": js.impute,
    "forecast": lambda model, y, **options: js.forecast(model, y, 2, **ahead(model), **options),
    "sample": lambda model, y, method, **options: js.sample(model, KEY, len(y), **options),
    "sample_posterior": lambda model, y, **options: js.sample_posterior(model, KEY, y, 2, **options),
    "sample_forecast": lambda model, y, **options: js.sample_forecast(model, KEY, y, 2, 2, **ahead(model), **options),
    "live": live,
}


@functools.cache
def models(chain):
    return zoo(CHAINS[chain])


def refusal(model, verb, method):
    """The words of the error that a combination must raise, or `None` if it must work."""
    general = model in ("pairwise", "state_space")
    if verb == "sample":
        return None
    if verb == "live" and method in ("double_filter", "particles"):
        return "does not serve"
    if method in ("exact", "parallel") and general:
        return "unknown regimes"
    if method in ("collapse", "imm", "double_filter") and model in ("custom", "hidden_markov", "garch"):
        return "linear-Gaussian"
    if method == "imm" and model in ("observed", "hamilton", "pairwise_chain", "pairwise"):
        return "regime that it leaves"
    if method == "double_filter" and not general and model != "memoryless":
        return "is exact"
    if model == "custom" and (verb == "impute" or (verb == "forecast" and method != "particles")):
        return "closed form"
    if method == "double_filter" and verb not in ("log_likelihood", "filter", "smooth"):
        return "DoubleFilter does not"
    if method == "particles" and verb in ("decode", "predict", "impute"):
        return "Particles does not"
    return None


def cover(cases, pairs, seed):
    """A few of the cases, which between them have every combination of values on each given pair of factors."""

    def combinations(case):
        return {(pair, *(case[factor] for factor in pair)) for pair in pairs}

    remaining = [(case, combinations(case)) for case in random.Random(seed).sample(cases, len(cases))]
    missing, chosen = set().union(*(found for _, found in remaining)), []
    while missing:
        case, found = max(remaining, key=lambda item: len(item[1] & missing))
        chosen.append(case)
        missing -= found
    return chosen


MODEL, CHAIN, VERB, METHOD, TRANSFORM = range(5)
PRODUCT = list(itertools.product(models("markov"), CHAINS, VERBS, METHODS, ["jit", "vmap", "grad"]))
RUN_VERBS = "filter", "smooth", "forecast", "impute", "sample_posterior"
WORKING = [
    case
    for case in PRODUCT
    if refusal(case[MODEL], case[VERB], case[METHOD]) is None
    and (case[VERB], case[TRANSFORM]) != ("decode", "grad")
    and (case[VERB] != "sample" or case[METHOD] == "default")
]
WIDE = [(MODEL, METHOD), (MODEL, CHAIN), (VERB, METHOD), (VERB, TRANSFORM)]
NARROW = [(MODEL, TRANSFORM), (CHAIN, TRANSFORM), (METHOD, TRANSFORM), (VERB,)]
TRACED = cover(WORKING, WIDE if os.environ.get("JSWITCH_WIDE_BATTERY") else NARROW, 0)
# The double filter's gradient takes most of a minute to compile. That of particles estimates the true gradient, and is
# not the derivative of their own estimate.
ONLY_TRACED = ("double_filter", "grad"), ("particles", "grad")
RUNNABLE = [case for case in WORKING if case[VERB] in RUN_VERBS and case[METHOD:] not in ONLY_TRACED]
RUN = cover(RUNNABLE, [(MODEL,), (CHAIN,), (METHOD,), (TRANSFORM,)], 1)
RUN += [case for case in cover([c for c in RUNNABLE if c[TRANSFORM] == "grad"], [(VERB,)], 2) if case not in RUN]


def prepare(model, chain, verb, method, dtype):
    model = as_dtype(models(chain)[model], dtype)
    y, data = jax.tree.map(lambda values: values.astype(dtype), data_for(model, LENGTH))
    return lambda model, y: VERBS[verb](model, y, method=METHODS[method], **data), model, y


def total(result):
    return sum(jnp.nansum(leaf) for leaf in jax.tree.leaves(result) if eqx.is_inexact_array(leaf))


def transformed(call, transform):
    return {
        "jit": call,
        "vmap": lambda model, y: jax.vmap(call, (None, 0))(model, jnp.stack([y, y + 1])),
        "grad": jax.grad(lambda model, y: total(call(model, y))),
    }[transform]


@pytest.mark.parametrize("model", models("markov"))
def test_every_refusal_gives_its_reason(model):
    refused = [(verb, method) for verb in VERBS for method in METHODS if refusal(model, verb, method)]
    assert refused
    for (verb, method), chain in zip(refused, itertools.cycle(CHAINS)):
        call, *arguments = prepare(model, chain, verb, method, np.float64)
        with pytest.raises(ValueError, match=refusal(model, verb, method)):
            jax.eval_shape(call, *arguments)


@pytest.mark.parametrize("case", TRACED, ids="-".join)
@pytest.mark.quick_case(33)
def test_traces_in_single_precision(case):
    call, model, y = prepare(*case[:TRANSFORM], np.float32)
    result = jax.eval_shape(transformed(call, case[TRANSFORM]), model, y)
    assert {leaf.dtype.name for leaf in jax.tree.leaves(result) if leaf.dtype.kind == "f"} <= {"float32"}
    if case[TRANSFORM] != "grad" and hasattr(result, "regime_probs"):
        assert result.regime_probs.shape[-2:] == (2 if case[VERB] == "forecast" else LENGTH, 2)


def assert_matches_differences(function, model, gradient):
    assert all(np.isfinite(leaf).all() for leaf in jax.tree.leaves(gradient))
    space, step = js.ParameterMap(model), 1e-6
    direction = np.random.default_rng(0).standard_normal(len(space.start))
    up, down = (space.constrain(space.start + sign * step * direction) for sign in (1, -1))
    change = sum(jax.tree.leaves(jax.tree.map(lambda slope, a, b: (slope * (a - b)).sum(), gradient, up, down)))
    assert change / step == pytest.approx(float(function(up) - function(down)) / step, rel=1e-5, abs=1e-6)


@pytest.mark.parametrize("case", RUN, ids="-".join)
@pytest.mark.quick_case(0)
def test_runs_alike_under_every_transformation(case):
    call, model, y = prepare(*case[:TRANSFORM], np.float64)
    eager, result = jax.device_get((call(model, y), jax.jit(transformed(call, case[TRANSFORM]))(model, y)))
    leaves = jax.tree.leaves(result)
    if case[TRANSFORM] == "grad":
        assert_matches_differences(lambda model: total(call(model, y)), model, result)
        return
    for actual, expected in zip(leaves, jax.tree.leaves(eager), strict=True):
        np.testing.assert_allclose(actual[0] if case[TRANSFORM] == "vmap" else actual, expected, atol=1e-10)
        assert case[VERB] == "predict" or np.isfinite(expected).all()
