"""Training a network: `optax_lm` against a hand-written step, Adam and L-BFGS, as error against time."""

import functools
import time

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jax.flatten_util import ravel_pytree
from jax.scipy.linalg import cho_factor, cho_solve

import jaxlm
from benchmarks import measure
from benchmarks.report import figure, table
from tests.problems.training import PROBLEMS

SECONDS = {"poisson": 15, "burgers": 120, "regression": 15}
SHARES = 0.25, 0.5, 1
ADAM_RATES = 3e-3, 1e-2
# The error is taken this often in a run, with the clock stopped.
READINGS = 40
OURS, BY_HAND = "`optax_lm`", "LM by hand"

# An optimiser is a first state and `step(params, state, points, done)`, where `done` is a share of its time.


def ours(problem):
    opt = jaxlm.optax_lm()

    def step(params, state, points, _):
        updates, state = opt.update(None, state, params, residual_fn=problem.residuals, args=points)
        return optax.apply_updates(params, updates), state

    return opt.init(problem.start()), step


def by_hand(problem):
    """Levenberg-Marquardt with a gradient for each point, on the smaller of the two systems."""

    def step(params, damping, points, _):
        x, unravel = ravel_pytree(params)
        r = jnp.concatenate(problem.residuals(params, *points))
        rows = [
            jax.vmap(jax.grad(lambda x, point, part=part: part(unravel(x), point)), (None, 0))(x, at)
            for part, at in zip(problem.parts, points, strict=True)
        ]
        jac = jnp.concatenate(rows)
        if len(r) < len(x):
            trial = x - cho_solve(cho_factor(jac @ jac.T + damping * jnp.eye(len(r))), r) @ jac
        else:
            trial = x - cho_solve(cho_factor(jac.T @ jac + damping * jnp.eye(len(x))), r @ jac)
        better = jnp.sum(jnp.concatenate(problem.residuals(unravel(trial), *points)) ** 2) < r @ r
        return unravel(jnp.where(better, trial, x)), damping * jnp.where(better, 1 / 3, 2)

    return jnp.ones(()), step


def mean_square(problem, points, params):
    return jnp.mean(jnp.concatenate(problem.residuals(params, *points)) ** 2)


def adam(rate, problem):
    """Its rate follows half a cosine down to zero at the end of its time."""
    opt = optax.adam(rate)

    def step(params, state, points, done):
        updates, state = opt.update(jax.grad(functools.partial(mean_square, problem, points))(params), state)
        return optax.apply_updates(params, optax.tree.scale((1 + jnp.cos(np.pi * done)) / 2, updates)), state

    return opt.init(problem.start()), step


def lbfgs(problem):
    opt = optax.lbfgs()

    def step(params, state, points, _):
        loss = functools.partial(mean_square, problem, points)
        value, grads = optax.value_and_grad_from_state(loss)(params, state=state)
        updates, state = opt.update(grads, state, params, value=value, grad=grads, value_fn=loss)
        return optax.apply_updates(params, updates), state

    # Weak types in the first state would compile the step a second time.
    return jax.tree.map(lambda leaf: leaf.astype(leaf.dtype), opt.init(problem.start())), step


def curve(problem, optimiser, seconds):
    """Train for this long, compiling included. Return the time of each step, and rows of (time, error)."""
    (state, step), params, points = optimiser(problem), problem.start(), jax.device_put(problem.points)
    step, error, times, spent = jax.jit(step), jax.jit(problem.error), [], 0.0
    readings = [(0.0, float(error(params)))]
    while spent < seconds:
        before = time.perf_counter()
        params, state = jax.block_until_ready(step(params, state, points, spent / seconds))
        times.append(time.perf_counter() - before)
        spent += times[-1]
        if spent >= min(readings[-1][0] + seconds / READINGS, seconds):
            readings.append((spent, float(error(params))))
    return times, np.array(readings)


def compared(name):
    problem, seconds = PROBLEMS[name](), SECONDS[name]
    rivals = {f"Adam, rate {rate:g}": functools.partial(adam, rate) for rate in ADAM_RATES} | {
        "L-BFGS": lbfgs
    }
    runs = {
        label: curve(problem, optimiser, seconds)
        for label, optimiser in ({OURS: ours, BY_HAND: by_hand} | rivals).items()
    }

    def error_at(label, share):
        at, errors = runs[label][1].T
        return errors[-1] if share == 1 else errors[at <= share * seconds][-1]

    rows = [
        [label, figure(times[0] - np.median(times)), figure(1e3 * np.median(times))]
        + [f"{error_at(label, share):.1e}" for share in SHARES]
        + [figure(error_at(label, 1) / error_at(OURS, 1), "×")]
        for label, (times, _) in runs.items()
    ]
    size, count = ravel_pytree(problem.start())[0].size, sum(map(len, problem.points))
    header = [f"{name}, {count:,} × {size:,}", "compile, s", "ms a step"]
    return table([*header, *(f"error at {share * seconds:g} s" for share in SHARES), f"over {OURS}"], rows)


def run(options):
    return "\n\n".join(map(compared, measure.chosen(options, PROBLEMS)))
