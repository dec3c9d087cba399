"""`batch`. Most tests map plain arithmetic, which compiles quickly and has a NumPy answer."""

import os
import signal
import threading
import tracemalloc

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxlm
from jaxlm._batch import chunks
from tests.compilations import on_cpu_only

ROWS = np.random.default_rng(0).normal(size=(103, 4))


@pytest.fixture
def compilations():
    events = []

    def listen(event, *_, **__):
        if event.endswith("backend_compile_duration"):
            events.append(event)

    jax.monitoring.register_event_duration_secs_listener(listen)
    yield events
    jax.monitoring.unregister_event_duration_listener(listen)


class Watched:
    """An array on a slow disk, say, which calls `on_read(first row)` for each slice."""

    def __init__(self, array, on_read):
        self.array, self.shape, self.dtype, self.on_read = array, array.shape, array.dtype, on_read

    def __getitem__(self, index):
        self.on_read(index[0].start)
        return self.array[index]


def test_fits_from_a_file_in_float64_compile_once_and_skip_nan_rows(tmp_path, compilations):
    t = np.linspace(0.5, 2, 4)
    data = np.arange(103)[:, None] * t + ROWS
    data[::3] = np.nan
    good = np.isfinite(data[:, 0])
    np.save(tmp_path / "data.npy", data)

    def fit(y):
        return jaxlm.least_squares(lambda p: p["slope"] * t - y, {"slope": 1.0})

    with jax.enable_x64(False):
        sol = jaxlm.batch(fit, chunk_size=16)(np.load(tmp_path / "data.npy", mmap_mode="r"))
        again = jaxlm.batch(fit, chunk_size=16)(data[:50])
        assert len(compilations) == 1
        assert jax.jit(lambda a: a * t)(1.0).dtype == np.float32
    assert all(type(leaf) is np.ndarray for leaf in jax.tree.leaves(sol))
    np.testing.assert_allclose(sol.x["slope"][good], data[good] @ t / (t @ t), rtol=1e-12)
    np.testing.assert_array_equal(again.x["slope"], sol.x["slope"][:50])
    np.testing.assert_array_equal(sol.success, good)
    assert not sol.steps[~good].any() and "68 of 103 fits succeeded" in sol.message


@pytest.mark.parametrize("count", [0, 1, 7, 103])
@pytest.mark.parametrize("chunk_size", [None, 1, 10, 10**9])
def test_any_length_and_chunk_size(count, chunk_size):
    np.testing.assert_array_equal(
        jaxlm.batch(jnp.flip, chunk_size=chunk_size)(ROWS[:count]), ROWS[:count, ::-1]
    )


def test_axes_trees_shared_arrays_and_python_values():
    def combine(item, table, power):
        assert type(power) is int
        return {"sum": item["a"] ** power + item["b"] + table[item["index"]], "constant": 1.0}

    index, table = np.arange(103) % 5, np.arange(5.0)
    many = jaxlm.batch(combine, ({"a": 0, "b": -1, "index": 0}, None, None), chunk_size=20)
    result = many({"a": ROWS, "b": jnp.asarray(ROWS.T), "index": index}, table, 2)
    np.testing.assert_allclose(result["sum"], ROWS**2 + ROWS + table[index, None])
    np.testing.assert_array_equal(result["constant"], np.ones(103))


def test_random_keys_can_be_mapped():
    keys = jax.random.split(jax.random.key(0), 5)
    np.testing.assert_array_equal(jaxlm.batch(jax.random.bits)(keys), jax.vmap(jax.random.bits)(keys))


def test_closures_are_read_afresh():
    offset = np.zeros(4)
    many = jaxlm.batch(lambda row: row + offset)
    many(ROWS)
    offset = np.ones(4)
    np.testing.assert_array_equal(many(ROWS), ROWS + 1)


@pytest.mark.parametrize("x64", [False, True])
@pytest.mark.parametrize(
    "stored, asked, expected",
    [("f4", None, "f4"), ("f8", None, "f8"), (">f8", None, "f8"), ("f8", "f4", "f4"), ("u2", "f8", "f8")],
)
def test_dtype(x64, stored, asked, expected):
    data = (100 * np.abs(ROWS)).astype(stored)
    with jax.enable_x64(x64):
        result = jaxlm.batch(lambda row: 2 * row, dtype=asked)(data)
    np.testing.assert_array_equal(result, 2 * data.astype(expected), strict=True)


def test_masked_values_become_nan():
    result = jaxlm.batch(jnp.flip)(np.ma.masked_less(ROWS, 0))
    np.testing.assert_array_equal(result, np.where(ROWS < 0, np.nan, ROWS)[:, ::-1])


def test_model_that_needs_float32_is_told_what_to_change():
    with jax.enable_x64(False):
        zero = jnp.float32(0)

        def total(row):
            return jax.lax.scan(lambda carry, value: (carry + value, None), zero, row)[0]

        with pytest.raises(TypeError, match="dtype=numpy.float32"):
            jaxlm.batch(total)(ROWS)
        np.testing.assert_allclose(jaxlm.batch(total, dtype=np.float32)(ROWS), ROWS.sum(axis=1), atol=1e-5)


@on_cpu_only
def test_data_are_never_held_whole():
    data = np.broadcast_to(np.float32(1), (2**17, 2**9))
    tracemalloc.start()
    try:
        totals = jaxlm.batch(jnp.sum)(data)
        peak = tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()
    assert (totals == 2**9).all() and peak < data.nbytes / 4


def test_chunks_overlap():
    both = threading.Barrier(2, timeout=60)
    result = jaxlm.batch(jnp.flip, chunk_size=10)(Watched(ROWS[:20], lambda _: both.wait()))
    np.testing.assert_array_equal(result, ROWS[:20, ::-1])


def test_finished_chunks_survive_ctrl_c(monkeypatch):
    def press_ctrl_c(bar, rows):
        bar.n += rows
        if bar.n == 30:
            signal.raise_signal(signal.SIGINT)

    many = jaxlm.batch(jnp.flip, chunk_size=10)
    handler = signal.signal(signal.SIGINT, signal.default_int_handler)
    with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt) as caught:
        patch.setattr("tqdm.tqdm.update", press_ctrl_c)
        many(ROWS)
    signal.signal(signal.SIGINT, handler)
    assert many.finished_count == 30 and "first 30 of 103" in caught.value.__notes__[0]
    np.testing.assert_array_equal(np.concatenate([many.finished, many(ROWS[30:])]), ROWS[:, ::-1])
    assert many.finished is None


def test_finished_chunks_survive_a_read_error():
    def fail(first):
        if first == 50:
            raise OSError("bad sector")

    many = jaxlm.batch(jnp.flip, chunk_size=10)
    with pytest.raises(OSError, match="bad sector"):
        many(Watched(ROWS, fail))
    np.testing.assert_array_equal(many.finished, ROWS[:50, ::-1])


@pytest.mark.parametrize(
    "progress, quiet_seconds, shown", [(True, 99, 1), (None, 99, 0), (None, 0, 1), (False, 0, 0)]
)
def test_progress_bar(progress, quiet_seconds, shown, capsys, monkeypatch):
    monkeypatch.setattr("jaxlm._batch._QUIET_SECONDS", quiet_seconds)
    jaxlm.batch(jnp.flip, chunk_size=10, progress=progress)(ROWS)
    assert ("103/103" in capsys.readouterr().err) == shown


@pytest.mark.parametrize(
    "options, args, remedy",
    [
        ({}, (ROWS, ROWS[:5]), r"args\[0\] has 103, args\[1\] has 5.*None in in_axes"),
        ({}, (ROWS, 2.0), "no axis 0"),
        ({}, ([1.0, 2.0],), "rather than a list"),
        ({}, (np.array(["a"]),), "arrays of numbers"),
        ({}, (np.ma.masked_less(np.arange(3), 1), np.arange(3)), "Masked integers"),
        ({"in_axes": 2}, (ROWS,), "no axis 2"),
        ({"in_axes": (0, 0)}, (ROWS,), "does not match the 1 arguments"),
        ({"in_axes": None}, (ROWS,), "no array to map"),
        ({"in_axes": "rows"}, (ROWS,), "integers or None"),
        ({"chunk_size": 0}, (), "at least 1"),
        ({"chunk_size": 1e4}, (), "whole number"),
        ({"dtype": int}, (), "floating type"),
        ({"devices": 2}, (), "jax.local_devices"),
        ({"devices": []}, (), "jax.local_devices"),
        ({"progress": "yes"}, (), "True or False"),
    ],
)
def test_bad_input_names_the_remedy(options, args, remedy):
    with pytest.raises((ValueError, TypeError), match=remedy):
        jaxlm.batch(jnp.add, **options)(*args)


def test_under_a_trace_it_points_to_vmap():
    with pytest.raises(TypeError, match="use jax.vmap"):
        jax.jit(jaxlm.batch(jnp.flip))(ROWS)


def test_errors_that_need_the_second_stage_get_it():
    t = np.linspace(1, 2, 8)
    slopes = np.vstack([t[::-1], t * 0, t, t + 1e-7 * t**2, t**2])

    def fit(slope):
        found = jaxlm.curve_fit(lambda t, a, b: a * t + b * slope, t, np.sin(t), [0, 0], absolute_sigma=True)
        return found.stderr["a"], found.success

    stderr, success = jaxlm.batch(fit)(slopes)
    exact = [np.linalg.norm(np.linalg.pinv(np.stack([t, slope], 1))[0]) for slope in slopes]
    assert success.all()
    np.testing.assert_allclose(stderr, np.where([0, 0, 1, 0, 0], np.inf, exact), rtol=1e-6)


@on_cpu_only
@pytest.mark.parametrize(
    "name, flags, expected",
    [
        ("xla_cpu_prefer_vector_width", "", [512]),
        ("xla_cpu_prefer_vector_width", "--xla_cpu_prefer_vector_width=128", [None]),
        ("xla_option_that_is_gone", "", [512, None]),
    ],
)
def test_wide_vectors_are_asked_for_unless_the_user_or_xla_objects(monkeypatch, name, flags, expected):
    asked, compile_program = [], jax.stages.Lowered.compile

    def recording(lowered, options=None):
        asked.append(options and options[name])
        return compile_program(lowered, options)

    monkeypatch.setattr(jax.stages.Lowered, "compile", recording)
    monkeypatch.setattr(chunks, "_VECTOR_WIDTH", name)
    monkeypatch.setenv("XLA_FLAGS", f"{os.environ.get('XLA_FLAGS', '')} {flags}")
    shift = len(name + flags)  # A program of its own for each case.
    np.testing.assert_array_equal(jaxlm.batch(lambda row: row + shift)(ROWS), ROWS + shift)
    assert asked == expected
