"""`python -m jaxlm.demo`."""

import sys

import numpy as np
import pytest

from jaxlm import demo
from tests.problems import batches


def test_demo_fits_as_well_as_the_noise_allows(capsys, monkeypatch):
    monkeypatch.setitem(sys.modules, "skimage", None)  # The base install has none.
    demo.main(["600"])
    output = capsys.readouterr().out
    assert "Compile time" in output
    assert "fits per second" in output
    assert "600" in next(line for line in output.splitlines() if line.startswith("Status"))
    for line in output.splitlines()[-5:]:
        _, _, error, limit = line.split()
        assert float(error) == pytest.approx(float(limit), rel=0.15)


@pytest.mark.parametrize("count", ["0", "many"])
def test_demo_refuses_a_bad_count(count, capsys):
    with pytest.raises(SystemExit):
        demo.main([count])
    assert "count" in capsys.readouterr().err


def test_hubble_sources_are_the_benchmarks():
    images, workload = demo._hubble_sources(), batches.hubble()
    assert len(images) == 3589
    np.testing.assert_array_equal(images.reshape(-1, 81), workload.data, strict=True)
    np.testing.assert_array_equal(np.float32(demo._HUBBLE_BOUNDS), workload.bounds)


def test_hubble_demo_reports_minima_that_scipy_confirms(capsys, monkeypatch):
    solutions, fit_and_time = [], demo._fit_and_time

    def recording(*arguments, **options):
        solutions.append(fit_and_time(*arguments, **options))
        return solutions[0]

    monkeypatch.setattr(demo, "_fit_and_time", recording)
    demo.main(["--hubble", "101"])
    output, sol = capsys.readouterr().out, solutions[0].solution
    for text in "Compile time", "fits per second", "of 101 fits", "Start to finish":
        assert text in output
    assert sol.x.dtype == np.float32 and sol.success.mean() > 0.95

    # A window with two sources has several minima, so SciPy starts from the answer.
    polished = batches.hubble(101).polished_costs(sol.x)
    np.testing.assert_allclose(sol.cost[sol.success], polished[sol.success], rtol=1e-4)
    rows = {line.split()[0]: line.split() for line in output.splitlines() if line}
    medians = [float(rows[name][2]) for name in solutions[0].params]
    np.testing.assert_allclose(medians, np.median(sol.x[sol.success], axis=0), atol=0.006)


def test_hubble_demo_without_scikit_image_names_the_remedy(monkeypatch):
    monkeypatch.setitem(sys.modules, "skimage", None)
    monkeypatch.setitem(sys.modules, "skimage.data", None)
    with pytest.raises(SystemExit, match="pip install scikit-image"):
        demo.main(["--hubble"])
