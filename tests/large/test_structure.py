"""What is read from a function: the parameters of each residual, and their groups. Nothing is solved."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from jax import lax

from jaxlm._jaxpr.program import stage_with_args
from jaxlm._sparsity.groups import find_structure
from jaxlm._sparsity.reads import find_reads

GROUPS, POINTS = 70, 6
T = np.linspace(0.1, 1, POINTS)
LABELS = np.random.default_rng(0).permutation(np.arange(300) % GROUPS)
X = np.random.default_rng(1).uniform(0.5, 1.5, 1 + 2 * GROUPS)


def staged(fun, x=X, args=()):
    return stage_with_args(lambda x, *args: (fun(x, *args).ravel(),), x, args)


def of_rows(fun):
    """Give a function the shared rate and a row of two parameters for each group."""
    return lambda x: fun(x[0], x[1:].reshape(GROUPS, 2))


def mapped(fun):
    return of_rows(lambda k, own: jax.vmap(lambda row: fun(k, *row))(own))


def ode(k, a, b):
    def step(state, _):
        return state + 0.1 * jnp.array([-k * state[0], state[0] - b * state[1]]), state[1]

    return lax.scan(step, jnp.array([a, 0.0]), length=POINTS)[1]


@jax.custom_jvp
def surrogate(value, other):
    return value


surrogate.defjvp(lambda primals, tangents: (surrogate(*primals), tangents[0] + tangents[1]))

GROUPED = {
    "custom rule": mapped(lambda k, a, b: surrogate(jax.nn.softplus(a * k * T), jax.nn.relu(b * T))),
    "rows": mapped(lambda k, a, b: a * jnp.exp(-k * T) + b),
    "columns": of_rows(lambda k, own: own[:, 0] * jnp.exp(-k * T[:, None]) + own[:, 1]),
    "product": of_rows(lambda k, own: own @ jnp.stack([jnp.exp(-k * T), T])),
    "index": of_rows(lambda k, own: own[LABELS, 0] * k + own[LABELS - GROUPS][:, 1]),
    "take": of_rows(lambda k, own: jnp.take(own, LABELS, axis=0).prod(axis=1) * k),
    "repeat": of_rows(lambda k, own: jnp.repeat(own[:, 0], 3) * k + jnp.tile(own[:, 1:], 3).ravel()),
    "ragged": of_rows(
        lambda k, own: jnp.hstack([a * k + b * T[: 2 + n % 5] for n, (a, b) in enumerate(own)])
    ),
    "prior": of_rows(lambda k, own: jnp.hstack([k, (own.sum(axis=1) * k), own.ravel(), jnp.ones(2)])),
    "scatter": of_rows(lambda k, own: jnp.zeros((GROUPS, 2)).at[:, 0].set(k * own[:, 0] * own[:, 1])),
    "ode": mapped(ode),
    "convolution": mapped(lambda k, a, b: jnp.convolve(a * jnp.exp(-k * T) + b, T[:3])),
    "fft": mapped(lambda k, a, b: jnp.fft.irfft(jnp.fft.rfft(a * jnp.exp(-k * T) + b) ** 2)),
    "cumsum": mapped(lambda k, a, b: jnp.cumsum(jnp.pad(a * k * T + b, 1))[::-1]),
    "polynomial": mapped(lambda k, a, b: jnp.polyval(jnp.array([a, b, k]), T)),
    "table": mapped(lambda k, a, b: a * jnp.interp(T - b / 4, T, k * T**2)),
    "branch": of_rows(lambda k, own: lax.cond(k > 0, lambda: k * own[:, 0] * own[:, 1], lambda: own[:, 0])),
}
COUPLED = {
    "custom rule": lambda x: surrogate(x, jnp.roll(x, 1)),
    "mean": of_rows(lambda k, own: k * (own - own.mean())),
    "differences": lambda x: jnp.diff(x),
    "running sum": of_rows(lambda k, own: k * jnp.cumsum(own, axis=0)),
    "sorted": lambda x: jnp.sort(x),
    "segments": lambda x: jax.ops.segment_sum(x, np.arange(X.size) % 2, 2),
    "one more row": lambda x: jnp.append(GROUPED["rows"](x), x.sum()),
    "moving index": lambda x: x * x[jnp.argmax(x)],
    "rounded index": lambda x: x * x[(np.arange(X.size) / jnp.sqrt(1.1)).astype(int)],
    "unknown primitive": lambda x: jnp.linalg.solve(jnp.diag(x) + 1, x),
    "loop": lambda x: lax.fori_loop(0, X.size, lambda _, y: y + jnp.roll(y, 1) / 99, x),
}


def assert_sound(fun, x, args=()):
    """Check that every derivative which is not zero was foreseen, and that the groups keep to their rows."""
    program, data = staged(fun, x, args)
    reads, found = find_reads(program, lambda place: np.asarray(data[place])), find_structure(program, data)
    rows, columns = np.nonzero(jax.jit(jax.jacfwd(lambda x: fun(x, *args).ravel()))(x))
    assert reads is None or (reads[:, rows] == columns + 1).any(axis=0).all()
    if found is not None:
        labels, groups, count = found.grouping.labels, found.grouping.private.shape[1], reads.shape[1]
        pieces = np.arange(count).reshape(groups, -1) if found.pieces.rows is None else found.pieces.rows
        np.testing.assert_array_equal(np.sort(pieces[pieces >= 0]), np.arange(count))
        owner = np.empty(count + 1, int)
        owner[pieces.T] = np.arange(groups) if found.pieces.owners is None else found.pieces.owners
        assert ((labels[columns] < 0) | (labels[columns] == owner[rows])).all()
    return found


@pytest.mark.parametrize("name", GROUPED)
def test_groups_are_found(name):
    grouping = assert_sound(GROUPED[name], X).grouping
    assert grouping.shared.tolist() == [0]
    np.testing.assert_array_equal(grouping.private, 1 + np.arange(2 * GROUPS).reshape(-1, 2).T)


@pytest.mark.parametrize("name", COUPLED)
def test_coupled_rows_have_none(name):
    assert assert_sound(COUPLED[name], X) is None


def test_an_index_in_the_data_is_read_anew_and_a_traced_one_is_not_trusted():
    def fun(x, index):
        return x[0] * x[1:][index].prod(axis=1)

    pairs = np.arange(2 * GROUPS).reshape(-1, 2)
    for index in pairs, pairs.reshape(2, -1).T, pairs:
        np.testing.assert_array_equal(assert_sound(fun, X, (index,)).grouping.private, 1 + index.T)
    assert assert_sound(fun, X, (pairs // 2 + [0, 1],)) is None
    found = []
    jax.eval_shape(lambda index: found.append(find_structure(*staged(fun, X, (index,)))), pairs)
    assert found == [None]


STEPS = [
    *(jnp.sin, jnp.transpose, jnp.flipud, lambda a: a.reshape(a.shape[::-1]), lambda a: a * a[:1]),
    *(lambda a: a + a[:, -1:], lambda a: jnp.cumsum(a, 1), lambda a: jnp.vstack([a, a.sum(0)])),
    *(lambda a: a @ a.T, lambda a: jnp.roll(a, 1, 1) * a, lambda a: jnp.pad(a, ((1, 0), (0, 1)))),
    *(lambda a: a[np.array([-1, 0, 0])], lambda a: a.at[0].add(a[-1]), lambda a: a[::2]),
    lambda a: jnp.einsum("ij,ik->ik", a, a),
    lambda a: jnp.take_along_axis(a, jnp.argsort(a, 1), 1),
    lambda a: a.at[np.array([0, 0])].add(a[np.array([0, -1])]),
    lambda a: lax.dynamic_slice(a, (jnp.argmax(a[:, 0]), 0), (1, a.shape[1])),
    lambda a: lax.dynamic_update_slice(a, a[:1, :1], (1, 1)),
    lambda a: lax.scan(lambda carry, row: (jnp.roll(carry, 1) + row, carry), a[0], a)[1],
]


@given(st.lists(st.sampled_from(range(len(STEPS))), min_size=1, max_size=5))
def test_no_program_reads_more_than_is_found(chosen):
    def fun(x):
        array = x.reshape(4, 3)
        for number in chosen:
            array = STEPS[number](array)
        return array

    assert_sound(fun, X[:12])


def test_resampled_rows_keep_their_shapes():
    def fun(x, index):
        return x[0] * x[1:].reshape(-1, 2)[index].prod(axis=1)

    indices = np.random.default_rng(0).integers(0, GROUPS, (6, 1100))
    found = [assert_sound(fun, X, (index,)) for index in indices]
    assert len({(each.grouping, each.longest, each.pieces.rows.shape) for each in found}) <= 2
