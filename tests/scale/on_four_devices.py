"""Tests that need several devices. `test_devices.py` runs them in a process of their own.

The model is a line through the origin, so that each fit and its derivatives have a closed form.
"""

import contextlib
import re

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.sharding import AxisType, NamedSharding
from jax.sharding import PartitionSpec as P

import jaxlm

jax.config.update("jax_num_cpu_devices", 4)

T = np.linspace(0.5, 2, 6)
DATA = np.arange(1.0, 9)[:, None] * T + np.random.default_rng(0).normal(0, 0.1, (8, 6))
DATA[5] = np.nan
GOOD = np.isfinite(DATA[:, 0])
GAIN = np.float64(2.0)
SLOPES = np.where(GOOD, DATA @ T / (T @ T) / GAIN, 1.0)
COLLECTIVE = re.compile(r" (all-gather|all-reduce|all-to-all|collective-permute|reduce-scatter)(-start)?\(")


def mesh(kind, shape=(4,)):
    return jax.make_mesh(shape, ("x", "y")[: len(shape)], (kind,) * len(shape))


def spread(array, mesh, *axes):
    return jax.device_put(array, NamedSharding(mesh, P(*axes)))


def slope(y, gain):
    """A loop, an inner jit and a custom derivative, all of which close over the data."""

    def residuals(p):
        line = jax.lax.scan(lambda _, t: (0.0, jnp.where(t > 0, jax.nn.relu(gain) * p[0] * t, gain)), 0.0, T)
        return line[1] - y

    return jaxlm.least_squares(residuals, [1.0]).x[0]


slopes = jax.vmap(slope, (0, None))


def in_shard_map(function, mesh):
    return jax.shard_map(function, mesh=mesh, in_specs=(P("x"), P()), out_specs=P("x"))


def with_gradients(function):
    def total(y, gain):
        x = function(y, gain)
        return x.sum(), x

    return jax.jit(jax.grad(total, (0, 1), has_aux=True))


def check_gradients(result, rows=slice(None)):
    (by_data, by_gain), x = result
    np.testing.assert_allclose(x, SLOPES[rows], rtol=1e-10)
    np.testing.assert_allclose(by_data, (GOOD[:, None] * T / (T @ T) / GAIN)[rows], rtol=1e-10)
    np.testing.assert_allclose(by_gain, -np.sum((GOOD * SLOPES)[rows]) / GAIN, rtol=1e-10)


@pytest.mark.parametrize("kind", [AxisType.Explicit, AxisType.Auto])
def test_sharded_batch_stays_sharded_without_a_collective(kind):
    y = spread(DATA, mesh(kind), "x")
    compiled = jax.jit(slopes).lower(y, GAIN).compile()
    x = compiled(y, GAIN)
    np.testing.assert_allclose(x, SLOPES, rtol=1e-10)
    assert x.sharding.shard_shape(x.shape) == (2,)
    assert not COLLECTIVE.search(compiled.as_text())


@pytest.mark.parametrize("kind, is_set", [(AxisType.Explicit, True), (AxisType.Auto, False)])
def test_gradients_of_a_sharded_batch(kind, is_set):
    with jax.set_mesh(mesh(kind)) if is_set else contextlib.nullcontext():
        y = spread(DATA, mesh(kind), "x")
        compiled = with_gradients(slopes).lower(y, GAIN).compile()
        check_gradients(compiled(y, GAIN))
    assert len(COLLECTIVE.findall(compiled.as_text())) <= 2  # The sum, and the shared gain's gradient.


def test_gradients_of_a_batch_in_shard_map():
    devices = mesh(AxisType.Explicit)
    check_gradients(with_gradients(in_shard_map(slopes, devices))(spread(DATA, devices, "x"), GAIN))


def test_gradients_of_one_fit_a_device():
    devices = mesh(AxisType.Auto)
    one_each = in_shard_map(lambda y, gain: slope(y[0], gain)[None], devices)
    check_gradients(with_gradients(one_each)(DATA[4:], GAIN), slice(4, None))


def test_image_split_along_both_axes_without_jit():
    image = spread(DATA.reshape(2, 4, 6), mesh(AxisType.Explicit, (2, 2)), "x", "y")
    x = jax.vmap(slopes, (0, None))(image, GAIN)
    np.testing.assert_allclose(x, SLOPES.reshape(2, 4), rtol=1e-10)
    assert x.sharding.shard_shape(x.shape) == (1, 2)


def test_one_fit_whose_rows_are_sharded():
    devices = mesh(AxisType.Explicit, (2, 2))
    with jax.set_mesh(devices):
        np.testing.assert_allclose(slope(spread(DATA[0], devices, "x"), GAIN), SLOPES[0], rtol=1e-10)


def test_one_cost_summed_over_devices():
    def centre(rows):
        return jaxlm.minimize(lambda x: jax.lax.psum(jnp.sum((rows - x[0]) ** 2), "x"), [0.0]).x

    shared = jax.shard_map(centre, mesh=mesh(AxisType.Auto), in_specs=P("x"), out_specs=P())
    np.testing.assert_allclose(jax.jit(shared)(DATA[:4]), DATA[:4].mean(), rtol=1e-10)


def test_batch_uses_every_device():
    with jax.set_mesh(mesh(AxisType.Explicit)):
        x = jaxlm.batch(slope, (0, None), chunk_size=4)(DATA[:7], GAIN)
    np.testing.assert_allclose(x, SLOPES[:7], rtol=1e-10)
    for devices in (jax.devices()[3], jax.devices()[1:]):
        np.testing.assert_array_equal(jaxlm.batch(jnp.flip, devices=devices)(DATA), DATA[:, ::-1])


def test_multistart_from_sharded_starts():
    starts = spread(np.linspace(-2, 3, 8), mesh(AxisType.Explicit), "x")
    found = jax.jit(lambda starts: jaxlm.multistart(lambda x: x**2 - 1, starts))(starts)
    np.testing.assert_allclose(np.sort(np.asarray(found.minima)[:2]), [-1, 1])
    assert sorted(np.asarray(found.counts)) == [0] * 6 + [3, 5]


@pytest.mark.parametrize("is_set", [False, True])
def test_sharded_parameters_beside_a_replicated_leaf(is_set):
    devices, target = mesh(AxisType.Explicit), DATA[:2, :4]

    def residuals(p):
        return p["w"] - target, p["b"] - 2

    def step(p):
        opt = jaxlm.optax_lm(1e-12)
        return opt.update(None, opt.init(p), p, residual_fn=residuals)[0]

    def solve(p):
        return jaxlm.least_squares(residuals, p, bounds=(jax.tree.map(lambda leaf: leaf - 1, p), None)).x

    with jax.set_mesh(devices) if is_set else contextlib.nullcontext():
        start = {"w": spread(0 * target, devices, None, "x"), "b": spread(np.zeros(()), devices)}
        for call in (solve, jax.jit(solve), jax.jit(step)) if is_set else (step, jax.jit(solve)):
            x = call(start)
            np.testing.assert_allclose(x["w"], target, rtol=1e-9)
            np.testing.assert_allclose(x["b"], 2, rtol=1e-9)


def test_residuals_that_are_split_in_different_ways():
    devices, table = mesh(AxisType.Explicit), DATA[:2, :4]

    def residuals(p, rows, columns):
        return p[0] - rows, p[1] - columns, p[2] - 2

    data = spread(table[0], devices, "x"), spread(table, devices, None, "x")
    sol = jaxlm.least_squares(residuals, np.zeros(3), data)
    np.testing.assert_allclose(sol.x, [table[0].mean(), table.mean(), 2], rtol=1e-9)


@pytest.mark.parametrize("kind", [AxisType.Explicit, AxisType.Auto])
@pytest.mark.parametrize("is_set", [False, True])
def test_many_parameters_on_sharded_points(kind, is_set):
    rng, devices = np.random.default_rng(0), mesh(kind)
    basis, y = rng.normal(size=(80, 30)), rng.normal(size=80)

    def residuals(p, basis, y):
        return basis @ p["w"] + p["b"] - y

    def step(p, *data):
        opt = jaxlm.optax_lm(1e-14)
        return opt.update(None, opt.init(p), p, residual_fn=residuals, args=data)[0]

    def solve(p, *data):
        return jaxlm.least_squares(residuals, p, data).x

    wanted = np.linalg.lstsq(np.column_stack([basis, np.ones(80)]), y)[0]
    with jax.set_mesh(devices) if is_set else contextlib.nullcontext():
        given = {"w": np.zeros(30), "b": np.zeros(())}, spread(basis, devices, "x"), spread(y, devices, "x")
        for x in jax.jit(step)(*given), solve(*given):
            np.testing.assert_allclose(np.append(x["w"], x["b"]), wanted, atol=1e-9)
