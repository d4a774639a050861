"""Small models with arbitrary but fixed parameters, and data to run them on."""

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist

import jswitch as js


def probabilities(rng, *shape):
    return rng.dirichlet(np.full(shape[-1], 4.0), shape[:-1])


def covariances(rng, lead, size):
    root = rng.normal(size=(*lead, size, size + 2))
    return root @ root.swapaxes(-1, -2) / (size + 2) + 0.3 * np.eye(size)


def slopes(rng, *shape):
    return rng.uniform(-0.8, 0.8, shape) / shape[-1]


def markov(count=2, seed=0):
    return js.MarkovChain((probabilities(np.random.default_rng(seed), count, count) + np.eye(count)) / 2)


def chains():
    """A chain of every kind, each with two regimes. The input-driven one takes one input."""
    rng = np.random.default_rng(1)
    return {
        "markov": markov(),
        "auxiliary": js.AuxiliaryChain(probabilities(rng, 2, 2), probabilities(rng, 2, 2, 2)),
        "semi_markov": js.SemiMarkovChain([[0.1, 0.9], [1.0, 0.0]], [[0.2, 0.5, 0.3], [0.6, 0.4, 0.0]]),
        "input_driven": js.InputDrivenChain(rng.normal(size=(2, 2)), rng.normal(size=(2, 2, 1))),
        "joint": js.JointChain(probabilities(rng, 2, 2, 4).reshape(2, 2, 2, 2)),
    }


def gated(m=1, count=2, steepness=1.0, seed=9):
    rng = np.random.default_rng(seed)
    logits = rng.normal(size=(count, count)) + np.eye(count)
    return js.StateDrivenChain(
        steepness * logits, steepness * rng.normal(size=(count, count, m)), probabilities(rng, count)
    )


def _chain_and_lead(chain, axes=1, labels=None):
    chain = markov() if chain is None else chain
    return chain, (labels or chain.num_regimes,) * axes


def joint_arguments(lead, m=1, q=1, inputs=0, exact=True, seed=2):
    rng, d = np.random.default_rng(seed), m + q
    dynamics = slopes(rng, *lead, d, d)
    if exact:
        dynamics[..., m:, :m] = 0
    return {
        "dynamics": dynamics,
        "offset": rng.normal(size=(*lead, d)),
        "input_weights": rng.normal(size=(*lead, d, inputs)) if inputs else None,
        "noise_cov": covariances(rng, lead, d),
        "initial_mean": rng.normal(size=(*lead[:1], d)),
        "initial_cov": covariances(rng, lead[:1], d),
        "state_dim": m,
    }


def observed(chain=None, *, axes=2, labels=None, **options):
    chain, lead = _chain_and_lead(chain, axes, labels)
    return js.ObservedSwitching(chain, **joint_arguments(lead, **options))


def pairwise(chain=None, *, axes=2, labels=None, **options):
    chain, lead = _chain_and_lead(chain, axes, labels)
    return js.PairwiseSwitching(chain, **joint_arguments(lead, exact=False, **options))


def memoryless(chain=None, *, m=1, q=1, inputs=0, seed=8):
    (chain, lead), rng = _chain_and_lead(chain), np.random.default_rng(seed)
    return js.MemorylessSwitching(
        chain,
        observation_dynamics=slopes(rng, *lead, q, m + q),
        observation_offset=rng.normal(size=(*lead, q)) + np.linspace(-1, 1, *lead)[:, None],
        observation_input_weights=rng.normal(size=(q, inputs)) if inputs else None,
        observation_cov=covariances(rng, lead, q),
        gain=slopes(rng, *lead, m, q),
        previous_gain=slopes(rng, m, q),
        state_offset=rng.normal(size=(*lead, m)),
        state_cov=covariances(rng, lead, m),
        initial_mean=rng.normal(size=m + q),
        initial_cov=covariances(rng, (), m + q),
    )


def hidden_markov(chain=None):
    return js.HiddenMarkov(_chain_and_lead(chain)[0], dist.StudentT(5.0, np.array([-1.0, 1.0]), np.array([0.7, 1.5])))


def garch(chain=None):
    return js.SwitchingGARCH(_chain_and_lead(chain)[0], omega=[0.1, 0.8], alpha=[0.05, 0.15], beta=0.7, gamma=0.1)


def state_space(chain=None, *, m=2, q=1, inputs=0, seed=3, **changes):
    (chain, lead), rng = _chain_and_lead(chain), np.random.default_rng(seed)
    arguments = {
        "dynamics": slopes(rng, *lead, m, m) / 2 + 0.5 * np.eye(m),
        "dynamics_offset": rng.normal(size=(*lead, m)),
        "dynamics_cov": covariances(rng, lead, m),
        "emission": rng.normal(size=(*lead, q, m)),
        "emission_offset": rng.normal(size=(*lead, q)),
        "emission_cov": covariances(rng, lead, q),
        "initial_mean": rng.normal(size=m),
        "initial_cov": covariances(rng, (), m),
    }
    if inputs:
        arguments["dynamics_input_weights"] = rng.normal(size=(*lead, m, inputs))
        arguments["emission_input_weights"] = rng.normal(size=(q, inputs))
    return js.SwitchingStateSpace(chain, **arguments | changes)


def of_family(family, link=None, chain=None, *, m=2, q=5, inputs=0, seed=3, **changes):
    """A state space with independent columns, whose loadings all regimes share."""
    rng, name = np.random.default_rng(seed), {dist.Normal: "scale", dist.NegativeBinomial2: "concentration"}.get(family)
    arguments = {"emission": 0.4 * rng.normal(size=(q, m)), "emission_offset": 0.5 * rng.normal(size=q)}
    arguments |= {"emission_cov": None} | ({f"emission_{name}": rng.uniform(0.5, 2, q)} if name else {})
    return state_space(chain, m=m, q=q, inputs=inputs, seed=seed, family=family, link=link, **arguments | changes)


def autoregression(chain=None, *, order=1, form="intercept", q=1, inputs=0, labels=None, seed=4):
    (chain, lead), rng = _chain_and_lead(chain, 1, labels), np.random.default_rng(seed)
    return js.SwitchingAutoregression(
        chain,
        coefficients=slopes(rng, *lead, order, q, q) / order if order else None,
        noise_cov=covariances(rng, lead, q),
        input_weights=rng.normal(size=(*lead, q, inputs)) if inputs else None,
        **{form: rng.normal(size=(*lead, q)) / 2 + np.linspace(-1, 1, *lead)[:, None]},
    )


def pairwise_chain(chain=None, *, variant="pmm", q=1, seed=5):
    (chain, lead), rng = _chain_and_lead(chain, 1 if variant == "hmm-in" else 2), np.random.default_rng(seed)
    arguments = {"offset": rng.normal(size=(*lead, q)), "noise_cov": covariances(rng, lead, q)}
    if not variant.endswith("-in"):
        arguments["dynamics"] = slopes(rng, *lead, q, q)
    if variant.startswith("pmm"):
        arguments |= {"previous_mean": rng.normal(size=(*lead, q)), "previous_cov": covariances(rng, lead, q)}
    return js.PairwiseChain(chain, **arguments)


def long_memory(chain=None, *, observation_model=None, memory=2, m=1, seed=6, **changes):
    inner = autoregression(chain, order=0) if observation_model is None else observation_model
    count, rng = inner.num_regimes, np.random.default_rng(seed)
    arguments = {
        "weights": slopes(rng, count, memory, m, m) / memory,
        "offset": rng.normal(size=(count, m)),
        "observation_weights": rng.normal(size=(count, m, inner.observation_dim)),
        "noise_cov": covariances(rng, (count,), m),
        "initial_mean": rng.normal(size=m),
        "initial_cov": covariances(rng, (), m),
    }
    return js.LongMemorySwitching(inner, **arguments | changes)


DEGREES = 6


def _student_centre(params, step):
    return params["level"] + params["slope"] * step.previous[0]


def student_density(params, step):
    return jax.scipy.stats.t.logpdf(step.current[0], DEGREES, _student_centre(params, step), jnp.exp(params["spread"]))


def student_sampler(params, key, step):
    noise = jax.random.t(key, DEGREES, dtype=params["level"].dtype)
    return (_student_centre(params, step) + jnp.exp(params["spread"]) * noise)[:, None]


def student_moments(params, step):
    variance = jnp.exp(2 * params["spread"]) * DEGREES / (DEGREES - 2)
    return _student_centre(params, step)[:, None], variance[:, None, None]


def student_state(params, step):
    return params["pull"][:, None, None], params["gain"][:, None] * jnp.tanh(step.current), 0.5 * jnp.eye(1)


def student_first_state(params, step):
    return step.current / 2, jnp.eye(1)


def student(chain=None, **changes):
    """An autoregression with Student-t noise, and a state that is not linear in y."""
    params = {
        "level": np.array([-1.0, 1.0]),
        "slope": np.array([0.5, -0.2]),
        "spread": np.array([-0.3, 0.2]),
        "pull": np.array([0.8, 0.3]),
        "gain": np.array([1.0, -2.0]),
    }
    functions = {
        "log_density": student_density,
        "state_step": student_state,
        "initial_state": student_first_state,
        "sampler": student_sampler,
        "observation_moments": student_moments,
    }
    return js.CustomSwitching(_chain_and_lead(chain)[0], params, **functions | changes)


def poisson_density(params, step):
    return jax.scipy.stats.poisson.logpmf(step.current[0], jnp.exp(params["log_rate"]))


def poisson_sampler(params, key, step):
    return jax.random.poisson(key, jnp.exp(params["log_rate"]))[:, None]


def counts(chain=None, **changes):
    """A Poisson hidden Markov model."""
    functions = {"log_density": poisson_density, "sampler": poisson_sampler, "order": 0}
    return js.CustomSwitching(_chain_and_lead(chain)[0], {"log_rate": np.log([1.0, 4.0])}, **functions | changes)


def zoo(chain=None):
    """One small instance of every model, each with two regimes and one observed coordinate."""
    return {
        "observed": observed(chain),
        "autoregression": autoregression(chain),
        "hamilton": autoregression(chain, order=2, form="mean"),
        "pairwise_chain": pairwise_chain(chain),
        "custom": student(chain),
        "long_memory": long_memory(chain),
        "pairwise": pairwise(chain),
        "state_space": state_space(chain),
        "hidden_markov": hidden_markov(chain),
        "garch": garch(chain),
        "memoryless": memoryless(chain),
    }


def noise(*shape, seed=7):
    return 1.5 * np.random.default_rng(seed).normal(size=shape)


def data_for(model, num_steps=5, seed=7):
    """Observations, and the keywords that a verb needs with them. Nothing is compiled to make them."""
    inputs = {"inputs": noise(num_steps, model.input_dim, seed=seed + 1)} if model.input_dim else {}
    return noise(num_steps, model.observation_dim, seed=seed), inputs


def with_gaps(values, *places):
    values = np.array(values, float)
    for place in places:
        values[place] = np.nan
    return values


def two_slopes(model, y):
    """The log-likelihood's along one direction of the free parameters: by its gradient, and by finite differences."""
    space = js.ParameterMap(model, y)
    score = jax.jit(lambda vector: js.log_likelihood(space.constrain(vector), y))
    direction = noise(len(space.start), seed=3)
    rise = score(space.start + 1e-5 * direction) - score(space.start - 1e-5 * direction)
    return float(jax.grad(score)(space.start) @ direction), float(rise / 2e-5)


def as_dtype(model, dtype):
    return jax.tree.map(lambda leaf: jnp.asarray(np.asarray(leaf, dtype)), model)
