"""Every solver lowers for CUDA, ROCm and TPU. Nothing here runs on them."""

import re

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxlm
from jaxlm import matlab

PLATFORMS = "cuda", "rocm", "tpu"
T = np.linspace(0, 1, 30, dtype="float32")
START, BOX = np.float32([1, 1]), ([0, 0], [9, 9])
PER_MATRIX = re.compile(r"custom_call @(?!Sharding)\w+|stablehlo\.(?:cholesky|triangular_solve)")


def model(p, t):
    """With a matrix product, whose precision is left open."""
    return jnp.exp(-p[1] * t)[:, None] @ jnp.stack([p[0]])


def residuals(p, y):
    return model(p, T) - y


def cost(p, y):
    return jnp.sum(residuals(p, y) ** 2)


def lowered(function, *batch):
    """Return the exported module, once its products are known to be at full precision."""
    with jax.enable_x64(False):
        data = jax.ShapeDtypeStruct((*batch, len(T)), "float32")
        exported = jax.export.export(jax.jit(function), platforms=PLATFORMS)(data)
    text = exported.mlir_module()
    assert exported.platforms == PLATFORMS and "f64" not in text
    products = [line for line in text.splitlines() if "stablehlo.dot_general" in line]
    assert [line for line in products if "[HIGHEST, HIGHEST]" not in line] == []
    return text


def differentiated(solve):
    return jax.grad(lambda y: solve(y).sum())


SOLVERS = {
    "least_squares": lambda y: jaxlm.least_squares(residuals, START, (y,), bounds=BOX, loss="huber").x,
    "minimize": lambda y: jaxlm.minimize(cost, START, (y,), bounds=BOX).x,
}


@pytest.mark.parametrize("solve", SOLVERS.values(), ids=SOLVERS)
def test_plain_differentiated_and_batched_without_a_solver_call_per_matrix(solve):
    lowered(jax.value_and_grad(lambda y: solve(y).sum()))
    text = lowered(jax.vmap(differentiated(solve)), 50_000)
    assert PER_MATRIX.findall(text) == []
    # The pool is far wider than a CPU's, which is not in the module at all.
    assert "2x32768xf32" in text or "2x50000xf32" in text
    assert "2x256xf32" not in text


@pytest.mark.parametrize("method", ["marquardt", "nielsen", "fletcher", "trust-region", "hybrid"])
def test_other_methods(method):
    def solve(y):
        return jaxlm.least_squares(residuals, START, (y,), method=method).x

    lowered(solve)
    assert PER_MATRIX.findall(lowered(jax.vmap(solve), 8)) == []


def optax_step(y):
    optimiser = jaxlm.optax_lm()
    return optimiser.update(None, optimiser.init(START), START, residual_fn=residuals, args=(y,))[0]


OTHERS = {
    "multistart": lambda y: jaxlm.multistart(residuals, 4, (y,), bounds=BOX, key=jax.random.key(0)).best.x,
    "curve_fit": lambda y: jaxlm.curve_fit(lambda t, a, k: model((a, k), t), T, y, START)[1],
    "optax_lm": optax_step,
    "lmoptimize": lambda y: matlab.lmoptimize(cost, START, None, y)[0],
    "lmoptimizebnd": lambda y: matlab.lmoptimizebnd(cost, START, *BOX, None, y)[0],
    "lmfsolve": lambda y: matlab.lmfsolve(lambda p: residuals(p, y), START)[0],
    "kmhybrid": lambda y: matlab.kmhybrid(residuals, y, START, [1e-3, 1e-6, 1e-6, 100])[0],
    "lsqcurvefit": lambda y: matlab.lsqcurvefit(model, START, T, y)[0],
}


@pytest.mark.parametrize("solve", OTHERS.values(), ids=OTHERS)
def test_other_doors_plain_batched_and_differentiated(solve):
    lowered(lambda y: (solve(y[0]), jax.vmap(differentiated(solve))(y)), 4)


@jax.custom_jvp
def mixed(p):
    return np.outer(T, START) @ p


mixed.defjvp(lambda primals, tangents: (mixed(*primals), np.outer(T, START) @ tangents[0]))


def test_a_jitted_model_and_its_own_derivative_rule_get_full_precision_too():
    def solve(y):
        return jaxlm.least_squares(lambda p: jax.jit(mixed)(p) - y, START).x

    lowered(differentiated(solve))


def test_a_precision_that_the_user_chose_is_kept():
    def text(precision):
        def solve(y):
            return jaxlm.least_squares(
                lambda p: jnp.dot(np.outer(T, START), p, precision=precision) - y, START
            ).x

        return jax.jit(solve).lower(T).as_text()

    assert "[HIGH, HIGH]" in text("high")
    with jax.default_matmul_precision("high"):
        assert "[HIGH, HIGH]" in text(None)
    assert jax.default_matmul_precision.value is None


def test_a_symbolic_batch_size_serves_any_batch():
    t = np.linspace(0.5, 2, 6)

    def slope(y):
        return jaxlm.least_squares(lambda p: p[0] * t - y, [1.0]).x[0]

    shape = jax.ShapeDtypeStruct(jax.export.symbolic_shape("b, 6"), float)
    exported = jax.export.export(jax.jit(jax.vmap(jax.value_and_grad(slope))))(shape)
    for count in 3, 5000:  # Fewer than a pool has lanes, and more.
        y = np.random.default_rng(0).normal(size=(count, 6))
        y[1] = np.nan
        x, gradient = exported.call(y)
        np.testing.assert_allclose(x, np.nan_to_num(y @ t / (t @ t), nan=1), rtol=1e-9)
        np.testing.assert_allclose(gradient, np.isfinite(y) * t / (t @ t), rtol=1e-9)


@pytest.mark.parametrize("name", ["multistart", "curve_fit", "optax_lm", "lmoptimize"])
def test_other_doors_trace_for_symbolic_batch_sizes(name):
    shape = jax.ShapeDtypeStruct((*jax.export.symbolic_shape("a, b"), len(T)), "float32")
    with jax.enable_x64(False):
        assert jax.eval_shape(jax.vmap(jax.vmap(OTHERS[name])), shape).shape[:2] == shape.shape[:2]


def serialised(result):
    """Return a result that has passed through a program which was written and read back."""
    pytest.importorskip("flatbuffers")
    exported = jax.export.export(jax.jit(lambda result: result))(result)
    return jax.export.deserialize(exported.serialize()).call(result)


def test_results_keep_their_structure_through_serialisation():
    y = model([2.0, 1.5], T) + 0.01 * np.cos(20 * T)

    def by_name(p):
        return residuals((p["a"], p["k"][0]), y)

    sol = jaxlm.least_squares(by_name, {"a": 1.0, "k": [1.0], "note": "text"}, bounds=(0, 9), history=True)
    fit = jaxlm.curve_fit(lambda t, a, k: model((a, k), t), T, y)
    results = [
        *(sol, jaxlm.uncertainty(by_name, sol), fit, fit.band(), fit.propagate(lambda p: p["a"])),
        jaxlm.multistart(residuals, np.ones((2, 2)), (y,)),
        jaxlm.stepwise(residuals).init(START, (y,)),
        jaxlm.optax_lm().init(START),
        matlab.lsqcurvefit(model, START, T, y),
    ]
    jax.tree.map(np.testing.assert_array_equal, serialised(results), results)


def test_a_result_that_holds_a_function_says_what_to_return():
    sol = jaxlm.least_squares(lambda p: p - 2, [1.0], loss=lambda z: z)
    with pytest.raises(TypeError, match="Return the fields"):
        serialised(sol)
