"""Results that a release pickled must open whole in every later one.

Never rewrite a file in `stored/`. When a format changes, add a migration, and a new file from `store`.
"""

import functools
import operator
import pickle
import pickletools
import subprocess
import sys
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import xarray

import jaxlm
import jaxlm.matlab

FOLDER = Path(__file__).with_name("stored")
T = np.arange(6.0)
Y = 2 * T + 1 + 0.1 * np.sin(T**2)
LINE, COVARIANCE = np.polyfit(T, Y, 1, cov=True)
COUNTS = np.array([2.0, 4, 3, 9, 8, 12])
START = {"slope": 0.0, "offset": 0.0}

# The first file holds `results` alone, the second `other_objects` alone, and later ones both.
FILES = "format-1.pickle", "format-1-other.pickle", "format-2.pickle"
CHECKPOINT, MAPS = "format-2-stepwise.pickle", "format-2-maps.pickle"
WITH_RESULTS, WITH_OTHER_OBJECTS = (FILES[0], *FILES[2:]), FILES[1:]
PUBLIC_MODULES = jaxlm, jaxlm.methods, jaxlm.matlab, jaxlm.models


def line(t, slope, offset):
    return slope * t + offset


def residuals(p):
    return line(T, p["slope"], p["offset"]) - Y


def results():
    start, optimiser = {"slope": 0.0, "offset": 0.0}, jaxlm.optax_lm()
    solution = jaxlm.least_squares(residuals, start, bounds=(-9, 9), history=True, max_steps=20)
    return {
        "solution": solution,
        "uncertainty": jaxlm.uncertainty(residuals, solution),
        "curve_fit": jaxlm.curve_fit(line, T, Y),
        "multistart": jaxlm.multistart(lambda x: x**2 - 4, jnp.array([[-3.0], [1.0], [5.0]])),
        "optax_lm": optimiser.update(None, optimiser.init(start), start, residual_fn=residuals)[1],
    }


def other_objects():
    """Return one of everything else that can be pickled. Their functions are the standard library's."""
    robust = jaxlm.least_squares(residuals, START | {"label": "line"}, loss="huber", f_scale=5.0)
    weighted = jaxlm.curve_fit(
        line, T, Y, {"offset": 1.0}, 0.1, True, bounds=(0, 9), fixed="offset", full_output=True, loss="huber"
    )
    with pytest.raises(TypeError) as untraceable:
        jaxlm.least_squares(np.sin, [1.0])
    quiet = {"display": "off", "x": "on"}
    return {
        "options": jaxlm.matlab.lmoptimize("options"),
        "lsqnonlin": jaxlm.matlab.lsqnonlin(lambda x: line(T, *x) - Y, [0.0, 0.0]),
        "lmoptimize": jaxlm.matlab.lmoptimize(lambda x: (x[0] - 3) ** 2, [0.0], quiet),
        "robust": robust,
        "robust_uncertainty": jaxlm.uncertainty(residuals, robust),
        "own_loss": jaxlm.least_squares(residuals, START, loss=operator.pos),
        "minimize": jaxlm.minimize(lambda x: ((x[0] - 3) ** 2, 2 * x), [0.0], has_aux=True),
        "weighted": weighted,
        "poisson": jaxlm.curve_fit(lambda t, rate: rate + 0 * t, T, COUNTS, noise="poisson"),
        "band": weighted.band(),
        "profile": weighted.profile(),
        "estimate": weighted.propagate(lambda p: 2 * p["slope"]),
        "structure": jax.tree.structure(weighted),
        "statuses": list(jaxlm.Status),
        "methods": [getattr(jaxlm.methods, name)() for name in jaxlm.methods.__all__],
        "tuned": jaxlm.methods.Marquardt(damping=0.5, factor=3.0),
        "batched": jaxlm.batch(operator.neg, chunk_size=2),
        "optimiser": jaxlm.optax_lm(1e-3, linear_solver="dense"),
        "error": untraceable.value,
        "public": {name: getattr(module, name) for module, name in public_names()},
    }


def checkpoint():
    solver = jaxlm.stepwise(residuals, method="nielsen")
    return {
        "state": solver.advance(solver.init(START), steps=1),
        "stepwise": jaxlm.stepwise(operator.neg, bounds=(2, 9)),
    }


def maps_and_models():
    model = jaxlm.models.Linear("base") + jaxlm.models.Gaussian("peak") * line
    rows = xarray.DataArray([Y, Y], {"row": [10, 20]}, ("row", "t"))
    decay = jaxlm.curve_fit(jaxlm.models.ExponentialDecay(), T, 4 * 0.5**T)
    tied = jaxlm.curve_fit(line, T, Y, tied={"offset": lambda p: p["slope"] / 2})
    maps = jaxlm.curve_fit(line, T, rows, axis="t", mask=[True, False])
    return {"model": model, "decay": decay, "tied": tied, "maps": maps}


def public_names():
    pairs = [(module, name) for module in PUBLIC_MODULES for name in module.__all__]
    return [(module, name) for module, name in pairs if name not in ("methods", "models")]


def store(name, *samples):
    """Write a new file, as in `store(name, results(), other_objects())`."""
    merged = functools.reduce(operator.or_, samples)
    as_numpy = jax.tree.map(lambda leaf: np.asarray(leaf) if isinstance(leaf, jax.Array) else leaf, merged)
    with open(FOLDER / name, "xb") as file:
        # A tree map drops the coordinates of maps, whose arrays are NumPy's already.
        pickle.dump(
            {key: v if isinstance(v, jaxlm.Maps) else as_numpy[key] for key, v in merged.items()}, file
        )


def load(name):
    return pickle.loads((FOLDER / name).read_bytes())


def modules_named(data):
    """Return the modules of jaxlm from which a pickle of protocol 3 takes a class or a function."""
    paths = {argument.split()[0] for code, argument, _ in pickletools.genops(data) if code.name == "GLOBAL"}
    return {path for path in paths if path.split(".")[0] == "jaxlm"}


@pytest.mark.parametrize("name", [*FILES, CHECKPOINT, MAPS])
def test_a_file_opens_in_a_process_that_has_not_imported_jaxlm(name):
    program = "import pathlib, pickle, sys; pickle.loads(pathlib.Path(sys.argv[1]).read_bytes())"
    subprocess.run([sys.executable, "-c", program, FOLDER / name], check=True, cwd=FOLDER.parents[1])


def test_new_pickles_name_only_public_modules():
    public = {name: getattr(module, name) for module, name in public_names()}
    everything = [load(name) for name in (*FILES, CHECKPOINT, MAPS)], public
    assert modules_named(pickle.dumps(everything, 3)) == {module.__name__ for module in PUBLIC_MODULES}


def test_the_newest_files_name_only_public_modules():
    newest = [(FOLDER / name).read_bytes() for name in (FILES[-1], MAPS)]
    texts = {argument for data in newest for _, argument, _ in pickletools.genops(data)}
    paths = {text for text in texts if isinstance(text, str) and text.startswith("jaxlm")}
    assert paths == {module.__name__ for module in PUBLIC_MODULES}


@pytest.mark.parametrize("name", WITH_RESULTS)
def test_stored_results_open_whole(name):
    stored = load(name)
    solution, fit, errors = stored["solution"], stored["curve_fit"], np.sqrt(np.diag(COVARIANCE))

    np.testing.assert_allclose([solution.x["slope"], solution.x["offset"]], LINE)
    assert solution.status == jaxlm.Status.CONVERGED and "success: True" in repr(solution)
    np.testing.assert_allclose(solution.history.cost[solution.steps], solution.cost)
    for uncertainty in stored["uncertainty"], jaxlm.uncertainty(residuals, solution):
        np.testing.assert_allclose(uncertainty.stderr["slope"], errors[0])

    np.testing.assert_allclose(fit.pcov, COVARIANCE)
    assert fit.params["slope"] == fit[0][0] and "slope" in str(fit)

    found = stored["multistart"]
    assert sorted(found.counts) == [0, 1, 2] and found.best.success and found.message
    np.testing.assert_allclose(np.abs(found.minima[:2]), 2)
    assert not found.trusted and found.chance_of_new == 1 and len(jax.tree.leaves(found)) > 5

    start = {"slope": 0.0, "offset": 0.0}
    updates, _ = jaxlm.optax_lm().update(None, stored["optax_lm"], start, residual_fn=residuals)
    np.testing.assert_allclose([updates["slope"], updates["offset"]], LINE, rtol=0.05)


@pytest.mark.parametrize("name", WITH_OTHER_OBJECTS)
def test_stored_fits_keep_their_options(name):
    stored = load(name)
    robust, errors = stored["robust"], np.sqrt(np.diag(COVARIANCE))
    assert robust.x["label"] == "line"
    for solution in robust, stored["own_loss"]:
        np.testing.assert_allclose([solution.x["slope"], solution.x["offset"]], LINE)
        np.testing.assert_allclose(jaxlm.uncertainty(residuals, solution).stderr["slope"], errors[0])
    estimate = stored["robust_uncertainty"].propagate(lambda p: len(p["label"]) * p["slope"])
    np.testing.assert_allclose(estimate.stderr, 4 * errors[0])
    np.testing.assert_allclose(stored["minimize"].aux, [6])

    slope, error = T @ (Y - 1) / (T @ T), 0.1 / np.sqrt(T @ T)
    popt, pcov, _, _, code = fit = stored["weighted"]
    np.testing.assert_allclose([*popt, *np.diag(pcov)], [slope, 1, error**2, 0])
    assert 1 <= code <= 4 and "fixed" in str(fit) and "huber" in str(fit) and "absolute" in str(fit)
    assert stored["structure"] == jax.tree.structure(fit)
    np.testing.assert_allclose(stored["poisson"].popt, [COUNTS.mean()])
    assert "deviance" in str(stored["poisson"])

    np.testing.assert_allclose(stored["band"].upper, 1 + (slope + 1.959964 * error) * T)
    sizes = np.abs(line(T, np.array([[slope], [stored["profile"].lower["slope"]]]), 1) - Y) / 0.1
    at_minimum, at_end = np.where(sizes < 1, sizes**2, 2 * sizes - 1).sum(axis=1)  # Huber's χ²
    np.testing.assert_allclose(at_end - at_minimum, 1.959964**2, rtol=1e-4)
    np.testing.assert_allclose([stored["estimate"].value, stored["estimate"].stderr], [2 * slope, 2 * error])


@pytest.mark.parametrize("name", WITH_OTHER_OBJECTS)
def test_stored_matlab_outputs_open_whole(name):
    stored = load(name)
    assert stored["options"].KMAX == 50 and stored["options"] == jaxlm.matlab.lmoptimize("options")
    result = stored["lsqnonlin"]
    np.testing.assert_allclose(result.x, LINE)
    assert result.exitflag == 1 and "minimum" in result.output.message and not result.lambda_.lower.any()
    x, _, exitflag, out = stored["lmoptimize"]
    assert exitflag == 1 and out.x[0] == 0 and out.x[-1] == x


@pytest.mark.parametrize("name", WITH_OTHER_OBJECTS)
def test_stored_settings_and_functions_still_work(name):
    stored, public = load(name), {name: getattr(module, name) for module, name in public_names()}
    assert all(value is public[key] for key, value in stored["public"].items())
    assert all(status is jaxlm.Status(code) for code, status in enumerate(stored["statuses"], 1))
    assert all(method == public[type(method).__name__]() for method in stored["methods"])
    assert stored["tuned"] == jaxlm.methods.Marquardt(damping=0.5, factor=3.0)
    assert isinstance(stored["error"], TypeError) and "on_host" in str(stored["error"])
    np.testing.assert_array_equal(stored["batched"](T), -T)

    optimiser = stored["optimiser"]
    updates, _ = optimiser.update(None, optimiser.init(START), START, residual_fn=residuals)
    np.testing.assert_allclose([updates["slope"], updates["offset"]], LINE, rtol=0.05)


def test_a_stored_solve_in_pieces_goes_on():
    stored = load(CHECKPOINT)
    state, solver = stored["state"], stored["stepwise"]
    assert state.solution.steps == 1 and not state.done
    solution = jaxlm.stepwise(residuals, method="nielsen").advance(state, steps=None).solution
    assert solution.success and solution.steps > 1
    np.testing.assert_allclose([solution.x["slope"], solution.x["offset"]], LINE)
    np.testing.assert_allclose(solver.advance(solver.init([3.0]), steps=None).solution.x, [2])


@jaxlm.on_host
def hosted(p):
    return np.sin(p)


def test_a_function_decorated_with_on_host_is_pickled_by_its_own_name():
    data = pickle.dumps(hosted, 3)
    assert pickle.loads(data) is hosted and not modules_named(data)


def test_stored_maps_and_models_open_whole():
    stored = load(MAPS)
    np.testing.assert_allclose(
        stored["model"](T, *[2, 1], *[1, 0, 1], *[0, 3]), 2 * T + 1 + 3 * np.exp(-(T**2) / 2)
    )
    np.testing.assert_allclose(stored["decay"].derived["half_life"].value, 1)
    slope = (T + 0.5) @ Y / np.sum((T + 0.5) ** 2)
    np.testing.assert_allclose(stored["tied"].popt, [slope, slope / 2])
    assert "tied" in str(stored["tied"])
    dataset = stored["maps"].to_dataset()
    np.testing.assert_allclose(dataset.slope_stderr.sel(row=10), np.sqrt(COVARIANCE[0, 0]))
    assert dataset.status.sel(row=20) == jaxlm.Status.MASKED
