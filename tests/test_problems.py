"""The shared problems are transcribed correctly, and the benchmarks judge answers to them rightly."""

import jax
import numpy as np
import pytest

from benchmarks import measure, report
from tests.problems import batches, mgh, nist
from tests.problems.reference import require_reference


def test_mgh_is_complete():
    assert {problem.number for problem in mgh.PROBLEMS} == set(range(1, 36))
    assert len({problem.name for problem in mgh.PROBLEMS}) == len(mgh.PROBLEMS)


@pytest.mark.parametrize("problem", mgh.PROBLEMS, ids=lambda problem: problem.name)
def test_mgh_has_the_published_initial_sum_of_squares(problem):
    residuals = np.asarray(jax.jit(problem.residual)(problem.start(1)))
    assert residuals @ residuals == pytest.approx(problem.initial_ssq, rel=1e-6, abs=0)


@pytest.mark.parametrize("name", nist.NAMES)
def test_nist_certified_parameters_give_the_certified_sum_of_squares(name):
    require_reference("nist")
    problem = nist.load(name)
    assert problem.starts.shape == (2, problem.certified.size)
    for residual in (problem.numpy_residual, jax.jit(problem.residual)):
        residuals = np.asarray(residual(problem.certified, *problem.args))
        # Lanczos1 fits exactly, so rounding its parameters to 11 digits leaves 4e-21.
        assert residuals @ residuals == pytest.approx(problem.rss, rel=1e-9, abs=1e-20)


@pytest.mark.parametrize(("found", "expected"), [(2.0, 11), (2.002, 3), (-50.0, 0), (np.nan, 0), (np.inf, 0)])
def test_digits_are_those_of_the_worst_parameter(found, expected):
    assert nist.digits([1.0, found], np.array([1.0, 2.0])) == pytest.approx(expected)


@pytest.mark.parametrize("name", batches.NAMES)
def test_workload_is_the_same_in_jax_and_numpy_and_at_any_count(name):
    workload = batches.load(name, 3)
    np.testing.assert_array_equal(workload.data, batches.load(name, 7).data[:3])
    with jax.default_matmul_precision("highest"):
        residuals = jax.jit(jax.vmap(workload.residual))(workload.starts, workload.data)
    assert residuals.dtype == workload.dtype
    twin = np.array(list(map(workload.numpy_residual, workload.starts.astype(float), workload.data)))
    np.testing.assert_allclose(residuals, twin, atol=1e-5 * workload.data.max())
    np.testing.assert_allclose(workload.costs(workload.starts), 0.5 * np.sum(twin**2, axis=1))


def test_hubble_has_all_its_sources():
    assert batches.load("hubble").data.shape == (3589, 81)


def test_polish_reaches_the_noise_level():
    spots = batches.load("spots", 20)
    # 25 pixels less 5 parameters, with noise of 17.
    assert spots.polished_costs(spots.starts).mean() == pytest.approx(0.5 * 20 * 17**2, rel=0.2)


def test_matched_accuracy_compares_each_fit_with_the_best_of_any_contender():
    whole, part = np.array([1.0005, 2.1, 3.0, np.inf]), np.array([1.0, 2.0])
    best = measure.lowest([whole, part])
    assert measure.within(whole, best).tolist() == [True, False, True, False]
    assert measure.within(part, best).tolist() == [True, True]


def test_a_section_rewrites_only_its_own_block(tmp_path, monkeypatch):
    monkeypatch.setattr(report, "PAGE", tmp_path / "page.md")
    report.PAGE.write_text("Method.\n")
    for section, text in [("batches", "stale"), ("batch", "kept"), ("batches", "fresh")]:
        report.write_block(section, text)
    words = [
        word for word in report.PAGE.read_text().split() if word in ("Method.", "stale", "kept", "fresh")
    ]
    assert words == ["Method.", "fresh", "kept"]
