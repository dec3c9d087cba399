"""The Jacobian point by point: exact for any function, and chosen where it saves work."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from jax import lax
from jax.flatten_util import ravel_pytree

import jaxlm
from jaxlm._jaxpr.program import stage
from jaxlm._objective.derivatives import Forward, Reverse
from jaxlm._objective.per_point import per_point
from jaxlm._sparsity.backward import value_and_rows
from jaxlm._sparsity.cotangents import EntangledError
from tests.compilations import on_cpu_only
from tests.learning.networks import layers, network
from tests.problems import training

RNG = np.random.default_rng(0)
COUNT = 60
POINTS, EDGE = RNG.normal(size=(COUNT, 2)), RNG.normal(size=(17, 2))
IMAGES, SERIES = RNG.normal(size=(COUNT, 2, 4, 4)), RNG.normal(size=(3, COUNT, 2))
TOKENS, CHOICES = RNG.integers(0, 5, (COUNT, 2)), RNG.integers(0, 3, (COUNT, 1))
PADDED = np.where(np.arange(COUNT)[:, None] % 7 == 0, np.nan, POINTS)
RAGGED = np.stack([POINTS, -POINTS, np.nan * POINTS], axis=1)
X, unravel = ravel_pytree(jax.tree.map(lambda a: a + 0.1, layers((2, 5, 5, 3))))


def field(p, point):
    return network(p, point)[0]


def at_each(function, points=POINTS):
    return lambda p: jax.vmap(function, (None, 0))(p, points)


def hidden(p, points=POINTS):
    return jnp.tanh(points @ p[0][0] + p[0][1])


def with_backward(backward):
    function = jax.custom_vjp(jnp.sin)
    function.defvjp(lambda x: (jnp.sin(x), x), lambda x, cotangent: (backward(cotangent * jnp.cos(x)),))
    return lambda p: network(p[1:], function(hidden(p)))


def convolved(p):
    maps = jnp.tanh(lax.conv(IMAGES, p[1][0].ravel()[:24].reshape(3, 2, 2, 2), (1, 1), "SAME"))
    maps = lax.conv(maps, p[2][0].ravel()[:12].reshape(1, 3, 2, 2), (1, 1), "VALID")
    window = (1, 1, 2, 2), (1, 1, 1, 1), "VALID"
    pooled = lax.reduce_window(maps, -jnp.inf, lax.max, *window) + lax.reduce_window(
        maps, 0.0, lax.add, *window
    )
    return pooled.mean((1, 2, 3))


def recurrent(p):
    def cell(state, points):
        state = jnp.tanh(points @ p[0][0] + state @ p[1][0])
        return state, state @ p[2][0][:, 0]

    return lax.scan(cell, jnp.zeros((COUNT, 5)), SERIES)


def flow(p):
    slopes = at_each(jax.jacfwd(network, 1))(p)
    return [slopes[:, 0, 0] + slopes[:, 1, 1], network(p, POINTS)[:, 0] * slopes[:, 2, 0]]


def normalised(p):
    h = hidden(p)
    return network(p[1:], (h - h.mean(0)) / h.std(0))


def attending(p):
    h = hidden(p)
    return network(p[1:], jax.nn.softmax(h @ h.T) @ h)


APART = {
    "three outputs": lambda p: network(p, POINTS),
    "points last": lambda p: p[2][0].T @ jnp.tanh(p[0][0].T @ POINTS.T),
    "a grid": lambda p: network(p, POINTS.reshape(6, 10, 2))[..., 1],
    "two sets": lambda p: [at_each(lambda p, x: jnp.trace(jax.hessian(field, 1)(p, x)))(p), network(p, EDGE)],
    "a diagonal": at_each(lambda p, x: jnp.diag(jax.hessian(field, 1)(p, x)).sum()),
    "joined by the user": lambda p: (
        jnp.concatenate([network(p, POINTS)[:, 0], 3 * network(p, EDGE)[:, 1]]) / 2
    ),
    "cut by the user": lambda p: jnp.split(network(p, np.vstack([POINTS, EDGE]))[::-1, 2], [20]),
    "several equations": flow,
    "weight decay": lambda p: [network(p, POINTS), jax.tree.map(lambda a: 0.1 * a, p)],
    "a constant row": lambda p: [network(p, POINTS), jnp.ones(2)],
    "differences": lambda p: jnp.diff(network(p, POINTS)[:, 0]),
    "an embedding": lambda p: network(p[2:], p[1][0][TOKENS].sum(1)),
    "a choice": lambda p: jnp.take_along_axis(jax.nn.log_softmax(network(p, POINTS)), CHOICES, 1),
    "columns": lambda p: network(p, POINTS).at[:, 1].set(0.0)[:, np.array([2, 0])].cumsum(1),
    "layer norm": lambda p: network(p[1:], jax.nn.relu(jax.nn.standardize(hidden(p)))),
    "one attention layer": attending,
    "convolutions": convolved,
    "a recurrence": lambda p: recurrent(p)[0][:, 0],
    "all its outputs": lambda p: recurrent(p)[1],
    "a branch": lambda p: lax.cond(p[0][1][0] > 0, hidden, lambda p: hidden(p) @ p[1][0], p),
    "a checkpoint": jax.checkpoint(lambda p: network(p, POINTS)),
    "a custom derivative": with_backward(lambda cotangent: cotangent),
    "a mask": lambda p: jnp.where(np.isnan(PADDED[:, :1]), 0, network(p, PADDED)),
    "padding sliced off": lambda p: network(p, RAGGED)[:, :2, 0].sum(1),
    "padding masked": lambda p: jnp.where(jnp.arange(3) < 2, network(p, RAGGED)[..., 0], 0).sum(1),
    "a root": lambda p: jnp.where((u := network(p, POINTS)) > 0, jnp.sqrt(u), 0),
}
COUPLED = {
    "batch norm": normalised,
    "a mean": lambda p: (u := network(p, POINTS)[:, 0]) - u.mean(),
    "a running sum": lambda p: network(p, POINTS)[:, 0].cumsum(),
    "sorted": lambda p: jnp.sort(network(p, POINTS)[:, 0]),
    "a spectrum": lambda p: jnp.abs(jnp.fft.fft(network(p, POINTS)[:, 0])),
    "smoothed": lambda p: jnp.convolve(network(p, POINTS)[:, 0], jnp.ones(3), "same"),
    "binned": lambda p: jax.ops.segment_sum(network(p, POINTS), TOKENS[:, 0], 5),
    "a loop over points": lambda p: lax.map(functools.partial(field, p), POINTS),
    "a coupling derivative": with_backward(lambda cotangent: cotangent - cotangent.mean(0)),
}


def flat(function):
    return lambda x: ravel_pytree(function(unravel(x)))[0]


def chosen(function):
    program, data = stage(flat(function), X)
    linearise = per_point(program)
    return linearise and functools.partial(linearise, data)


@pytest.mark.parametrize("name", APART)
def test_rows_that_keep_apart_are_found(name):
    function = flat(APART[name])
    by_jax = jax.jacrev if name == "a custom derivative" else jax.jacfwd
    (residuals, columns), wanted = jax.jit(
        lambda x: (chosen(APART[name])(x), (function(x), by_jax(function)(x)))
    )(X)
    assert np.isfinite(columns).all() and np.any(columns != 0)
    np.testing.assert_allclose(residuals, wanted[0], atol=1e-13)
    np.testing.assert_allclose(columns.T, wanted[1], atol=1e-12)


@pytest.mark.parametrize("name", COUPLED)
def test_coupled_rows_are_exact_all_the_same(name):
    function = flat(COUPLED[name])
    jacobian, wanted = jax.jit(lambda x: (value_and_rows(function, x)[1], jax.jacrev(function)(x)))(X)
    np.testing.assert_allclose(jacobian, wanted, atol=1e-12)


@pytest.mark.parametrize(
    "function",
    [
        normalised,
        lambda p: lax.scan(lambda h, _: (jnp.roll(h, 1, 0) * h, None), hidden(p), length=2)[0],
        with_backward(lambda cotangent: jnp.clip(cotangent, -0.1, 0.1)),
        lambda p: lax.while_loop(lambda u: u.sum() < 1e3, jnp.exp, network(p, POINTS)),
    ],
)
def test_the_general_way_is_taken_where_this_one_is_no_help(function):
    assert chosen(function) is None


@pytest.mark.parametrize(
    "parts", [np.s_[0, 1, 2:9, 2:9, 20:], np.s_[0, 1, :9, 5:12, ::2], np.s_[3, 3, 3, 3, :]]
)
def test_slices_of_a_flat_vector_that_leave_gaps_repeat_or_overlap(parts):
    def function(x):
        return sum(jnp.sin(x[part] * (n + POINTS[:, :1])).sum(1) for n, part in enumerate(parts))

    jacobian, wanted = jax.jit(lambda x: (value_and_rows(function, x)[1], jax.jacfwd(function)(x)))(X)
    np.testing.assert_allclose(jacobian, wanted, atol=1e-12)


def test_a_coupled_image_is_given_up_before_its_labels_fill_the_memory():
    def function(x):
        image = jnp.tanh(x @ jnp.ones((X.size, 200 * 200))).reshape(200, 200)
        return (image - image.mean(1, keepdims=True)).ravel()

    with pytest.raises(EntangledError):
        jax.eval_shape(lambda x: value_and_rows(function, x, room=2 * X.size * 200**2), X)


def test_a_jacobian_that_forward_mode_has_mended_has_its_derivative():
    function, along = APART["a root"], ((X,), (RNG.normal(size=X.size),))
    found, wanted = (
        jax.jit(lambda columns=columns: jax.jvp(columns, *along)[1])()
        for columns in (lambda x: chosen(function)(x)[1].T, jax.jacfwd(flat(function)))
    )
    assert np.isfinite(wanted).all()
    np.testing.assert_allclose(found, wanted, rtol=1e-9, atol=1e-9)


def test_errors_and_their_derivatives_agree_with_a_closed_form():
    basis, y = RNG.normal(size=(200, 30)), RNG.normal(size=200)

    def errors(weights):
        def residuals(x):
            return weights * (basis @ x - y)

        assert per_point(stage(residuals, np.zeros(30))[0])
        return jaxlm.uncertainty(residuals, jaxlm.least_squares(residuals, np.zeros(30))).stderr

    def exact(weights):
        inverse = jnp.linalg.inv((weights * basis.T) @ (weights * basis.T).T)
        misfit = weights * (basis @ inverse @ basis.T @ (weights**2 * y) - y)
        return jnp.sqrt(jnp.diag(inverse) * (misfit @ misfit) / 170)

    at = (RNG.uniform(1, 2, 200),), (RNG.normal(size=200),)
    np.testing.assert_allclose(*(jax.jit(lambda f=f: jax.jvp(f, *at))() for f in (errors, exact)), atol=1e-12)


@pytest.mark.parametrize("mode", [Forward(), Reverse()])
def test_passes_that_would_fill_the_memory_take_turns(mode):
    many = RNG.normal(size=(40_000, 2))

    def function(x):
        return network(unravel(x), many).reshape(-1, 40, 3).mean(0)[:, 0]

    program = jax.jit(lambda x: mode.linearise(function, x, None)[1]).lower(X).compile()
    direction = RNG.normal(size=X.size)
    np.testing.assert_allclose(direction @ program(X), jax.jvp(function, (X,), (direction,))[1], atol=1e-12)
    if jax.default_backend() == "cpu":
        assert program.memory_analysis().temp_size_in_bytes < 40 * many.size * 5 * 8 / 2


@functools.cache
def poisson_solver():
    problem = training.poisson((2, 14, 14, 1), 240, 60)
    solve = jax.jit(lambda start: jaxlm.least_squares(problem.residuals, start, problem.points, max_steps=60))
    return problem, solve.lower(problem.start()).compile()


@pytest.mark.parametrize("seed", range(3))
def test_the_default_method_trains_a_network(seed):
    problem, solve = poisson_solver()
    assert solve(problem.start(seed)).cost < 0.05


@on_cpu_only
def test_memory_is_a_small_multiple_of_the_jacobian():
    assert poisson_solver()[1].memory_analysis().temp_size_in_bytes < 25 * 300 * 267 * 8


def first_update(options, **extra):
    opt, params = jaxlm.optax_lm(**options), unravel(X)

    def residuals(p, points):
        return {"u": network(p, points) - 1, "decay": 0.1 * p[0][1]}

    given = {name: value(residuals) if callable(value) else value for name, value in extra.items()}
    updates, state = opt.update(
        None, opt.init(params), params, residual_fn=residuals, args=(POINTS,), **given
    )
    assert state.accepted
    return ravel_pytree(updates)[0]


def as_matrix(residuals):
    return lambda p, points: jax.jacfwd(flat(lambda p: residuals(p, points)))(ravel_pytree(p)[0])


@pytest.mark.parametrize("jac", ["forward", "reverse", "finite-difference", jax.jacrev, as_matrix])
def test_every_jac_gives_the_same_update(jac):
    np.testing.assert_allclose(first_update({}, jac=jac), first_update({}), atol=1e-6)


def test_a_jac_is_used_where_jax_has_no_derivative():
    def residuals(x):
        return jax.pure_callback(lambda x: 2 * x - 1, x, x)

    opt, x = jaxlm.optax_lm(1e-9, jac=lambda x: 2 * jnp.eye(3)), jnp.zeros(3)
    updates, _ = optax.chain(opt).update(None, (opt.init(x),), x, residual_fn=residuals)
    np.testing.assert_allclose(updates, 0.5)


@pytest.mark.parametrize(
    "options, extra, remedy",
    [
        ({"jac": "revers"}, {}, "Did you mean 'reverse'"),
        ({"jac": "forward", "linear_solver": "cg"}, {}, "no use for jac"),
        ({"linear_solver": "cg"}, {"jac": jax.jacrev}, "no use for jac"),
        ({"jac": lambda p, points: jnp.ones((3, 3))}, {}, "a column for each parameter"),
    ],
)
def test_a_bad_jac_names_the_remedy(options, extra, remedy):
    with pytest.raises(ValueError, match=remedy):
        first_update(options, **extra)
