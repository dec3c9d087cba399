"""`curve_fit` with `axis`. Most tests share two compiled programs, through their model and chunk size."""

import dataclasses
import pickle
from unittest import mock

import dask.array
import dask.distributed
import jax
import jax.numpy as jnp
import matplotlib
import numpy as np
import pytest
import scipy.optimize
import xarray
import zarr
from numpy.testing import assert_allclose, assert_array_equal

import jaxlm
from jaxlm import Status
from jaxlm._curve_fit.maps import routes
from tests import compilations

matplotlib.use("agg")

RNG = np.random.default_rng(5)
T = np.linspace(0, 4, 12)
RATES = RNG.uniform(0.5, 2, (5, 7))
CUBE = 3 * np.exp(-RATES[..., None] * T) + RNG.normal(0, 0.05, (5, 7, 12))
TISSUE = RNG.random((5, 7)) < 0.7
TISSUE[1, 2], TISSUE[0, 0] = True, False
LABELLED = xarray.DataArray(
    CUBE, {"y": ("y", np.arange(5) / 10, {"units": "mm"}), "x": list("abcdefg"), "t": T}, ("y", "x", "t")
)


def decay(t, height, rate):
    return height * jnp.exp(-rate * t)


def fit(ydata=CUBE, axis=-1, xdata=T, **options):
    return jaxlm.curve_fit(decay, xdata, ydata, **{"p0": [2, 1], "chunk_size": 8, "axis": axis} | options)


def by_scipy(t, y, **options):
    popt, pcov = scipy.optimize.curve_fit(
        lambda t, a, k: a * np.exp(-k * t), t, y, [2, 1], **{"ftol": 1e-14, "xtol": 1e-14} | options
    )
    return popt, np.sqrt(np.diag(pcov))


@pytest.fixture(scope="module")
def maps():
    return fit()


def test_each_pixel_agrees_with_scipy(maps):
    assert isinstance(maps, jaxlm.Maps) and maps.success.all() and maps.pcov.shape == (5, 7, 2, 2)
    for at in np.ndindex(5, 7):
        popt, stderr = by_scipy(T, CUBE[at])
        assert_allclose([maps.params["height"][at], maps.params["rate"][at]], popt, rtol=1e-6)
        assert_allclose([maps.stderr["height"][at], maps.stderr["rate"][at]], stderr, rtol=1e-4)
    assert_allclose(maps.r_squared, 1 - maps.chisq / (T.size * CUBE.var(axis=-1)))
    assert_allclose(maps.aic, T.size * np.log(maps.chisq / T.size) + 4)


def test_any_axis_and_any_store_give_the_same_maps(maps, tmp_path):
    np.save(tmp_path / "cube.npy", CUBE.transpose(2, 0, 1))
    stored = zarr.create_array(tmp_path / "cube.zarr", data=CUBE.transpose(0, 2, 1), chunks=(2, 5, 3))
    sources = {
        0: np.load(tmp_path / "cube.npy", mmap_mode="r"),
        1: stored,
        2: jnp.asarray(CUBE),
        -1: CUBE.tolist(),
    }
    for axis, source in sources.items():
        same, count = compilations.compilations(lambda: fit(source, axis))  # noqa: B023
        assert_allclose(same.popt, maps.popt, rtol=1e-12)
        assert count == 0


def test_masked_and_broken_pixels_differ_and_raise_nothing(maps):
    cube = np.where(TISSUE[..., None], CUBE, np.nan)
    cube[1, 2, 3] = np.nan
    some, solved = fit(cube, mask=TISSUE), TISSUE.copy()
    solved[1, 2] = False
    assert_array_equal(some.success, solved)
    assert_array_equal(some.solution.status == Status.MASKED, ~TISSUE)
    assert some.solution.status[1, 2] == Status.NONFINITE_RESIDUAL
    life = some.propagate(lambda p: 1 / p["rate"])
    assert_allclose(life.stderr[solved], (maps.stderr["rate"] / maps.params["rate"] ** 2)[solved])
    for values in some.popt, some.stderr["rate"], some.chisq, some.r_squared, some.bic, *life:
        assert np.isnan(values[~solved]).all() and np.isfinite(values[solved]).all()
    report = repr(pickle.loads(pickle.dumps(some)))
    assert f"{solved.sum()} of {TISSUE.sum()} fits succeeded" in report
    assert f"{(~TISSUE).sum()} MASKED" in report and "1 NONFINITE_RESIDUAL" in report
    assert "FAILED" in repr(some.pixel(1, 2)) and some.plot(pixel=(1, 2)).axes
    with pytest.raises(ValueError, match="is masked"):
        some.pixel(0, 0)
    with pytest.raises(ValueError, match="ydata holds NaN"):
        fit(cube, mask=TISSUE, nan_policy="raise")
    assert (fit(mask=np.zeros((5, 7), bool)).solution.status == Status.MASKED).all()


def test_masked_pixels_are_not_read():
    class Store:
        shape, dtype, rows = CUBE.shape, CUBE.dtype, set()

        def __getitem__(self, index):
            self.rows.update(range(5)[index[0]])
            return CUBE[index]

    assert fit(Store(), mask=np.indices((5, 7))[0] >= 3).success.sum() == 14
    assert Store.rows == {3, 4}


def test_every_argument_may_be_a_map():
    times, sigma = T + RNG.uniform(0, 0.1, CUBE.shape), RNG.uniform(0.03, 0.1, (5, 1, 12))
    ceiling, cube = RNG.uniform(1, 2, (5, 7)), np.ma.array(CUBE.copy(), mask=RNG.random(CUBE.shape) < 0.15)
    cube[0, 0], cube[4, 6, 0] = np.ma.masked, np.nan
    maps = fit(cube, xdata=times, sigma=sigma, p0={"height": 2, "rate": RATES}, bounds={"rate": (0, ceiling)})
    assert (
        maps.solution.status[0, 0] == Status.MASKED
        and maps.solution.status[4, 6] == Status.NONFINITE_RESIDUAL
    )
    assert 0 < (maps.params["rate"] == ceiling).sum() < 33
    for at in list(np.ndindex(5, 7))[1:-1]:
        kept, bounds = ~cube.mask[at], ([-np.inf, 0], [np.inf, ceiling[at]])
        weighted = {"sigma": sigma[at[0], 0, kept], "bounds": bounds, "gtol": 1e-14}
        popt, stderr = by_scipy(times[at][kept], CUBE[at][kept], **weighted)
        assert_allclose(maps.popt[at], popt, rtol=1e-5)
        assert_allclose(maps.stderr["rate"][at], stderr[1], rtol=1e-3)
        assert maps.dof[at] == kept.sum() - 2
    alone = jaxlm.curve_fit(
        decay, times[2, 3], cube[2, 3], [2, 1], sigma[2, 0], bounds=(0, [9, ceiling[2, 3]])
    )
    assert_allclose(maps.pixel(2, 3).band(T), alone.band(T), rtol=1e-5)


def test_a_pixel_is_a_whole_fit(maps):
    pixel, alone = maps.pixel(-1, 2), jaxlm.curve_fit(decay, T, CUBE[-1, 2], [2, 1])
    assert_array_equal(pixel.popt, maps.popt[-1, 2])
    assert_allclose(pixel.solution.fun, alone.solution.fun, atol=1e-6)
    assert pixel.profile(only="rate").upper["rate"] == pytest.approx(alone.profile().upper["rate"], 1e-4)
    assert_allclose(maps.plot(pixel=(4, 2)).axes[0].lines[0].get_ydata(), CUBE[4, 2])
    with pytest.raises(IndexError, match=r"shape \(5, 7\)"):
        maps.pixel(5, 0)
    with pytest.raises(ValueError, match=r"maps.pixel\(i, j\).band"):
        maps.band()


def test_under_a_transformation_it_is_a_vmap(maps):
    cube = np.where(TISSUE[..., None], CUBE, np.nan)

    def total(scale, cube, mask):
        found = jaxlm.curve_fit(decay, scale * T, cube, [2, 1], axis=-1, mask=mask)
        # The scale of x has no effect on r².
        return jnp.where(found.success, found.params["rate"] + found.r_squared, 0).sum(), found

    mask = TISSUE.copy()
    mask[0, 0] = True  # This pixel fails.
    (slope, gradient), found = jax.jit(jax.grad(total, (0, 1), has_aux=True))(1.0, cube, mask)
    assert_allclose(found.popt, np.where(TISSUE[..., None], maps.popt, np.nan), rtol=1e-6)
    assert_array_equal(found.solution.status == Status.MASKED, ~mask)
    assert slope == pytest.approx(-maps.params["rate"][TISSUE].sum(), 1e-6)
    assert not gradient[~TISSUE].any() and gradient[TISSUE].all()
    # A mask that is known spares the work, and gives the same structure.
    shapes = jax.eval_shape(lambda cube: total(1.0, cube, TISSUE)[1], cube)
    assert shapes.popt.shape == (5, 7, 2) and jax.tree.structure(shapes) == jax.tree.structure(found)


def test_xarray_goes_by_names_and_keeps_its_coordinates(maps):
    mask = xarray.DataArray(TISSUE, {"y": LABELLED.y, "x": LABELLED.x}).T
    found = fit(LABELLED.transpose("y", "t", "x"), "t", "t", mask=mask)
    dataset = pickle.loads(pickle.dumps(found)).to_dataset()
    assert (
        dataset.rate.dims == ("y", "x") and dataset.y.attrs == {"units": "mm"} and "t" not in dataset.coords
    )
    assert dataset.rate_stderr.sel(y=0.1, x="c") == pytest.approx(maps.stderr["rate"][1, 2])
    assert_array_equal(dataset.status == Status.MASKED, ~TISSUE)
    assert maps.to_dataset().aic.dims == ("dim_0", "dim_1")
    with pytest.raises(ValueError, match="mask has other coordinates"):
        fit(LABELLED, "t", mask=mask.sortby("x", ascending=False))


def test_dask_stays_lazy_until_asked(maps):
    reads = []
    cube = dask.array.from_array(CUBE, (2, 4, 5)).map_blocks(lambda b: reads.append(1) or b, meta=CUBE[:0])
    lazy = fit(cube, mask=TISSUE)
    dataset = lazy.to_dataset()
    assert "Not fitted yet" in repr(lazy) and dataset.r_squared.chunks and not reads
    assert_allclose(lazy.compute().popt, np.where(TISSUE[..., None], maps.popt, np.nan), rtol=1e-12)
    assert_allclose(lazy.pixel(1, 2).solution.fun, maps.pixel(1, 2).solution.fun, atol=1e-12)
    with pytest.raises(ValueError, match=r"compute\(\) first"):
        lazy.propagate(sum)
    with pytest.raises(ValueError, match="p0 names 'rat'"):
        fit(cube, p0={"rat": 1})


def test_a_cluster_fits_a_zarr_store_and_each_worker_compiles_once(maps, tmp_path):
    LABELLED.drop_vars("x").to_dataset(name="signal").chunk(y=2, x=3).to_zarr(
        tmp_path / "in", consolidated=False
    )
    signal = xarray.open_zarr(tmp_path / "in", consolidated=False).signal
    heights = xarray.DataArray(np.linspace(2, 4, 7), dims="x")
    found = jaxlm.curve_fit(decay, "t", signal, {"height": heights, "rate": 1}, axis="t", mask=TISSUE)

    def count_compilations(dask_worker):
        events = vars(dask_worker).setdefault("seen", [])
        jax.monitoring.register_event_duration_secs_listener(lambda name, *_, **__: events.append(name))

    def counted(dask_worker):
        return sum(name.endswith("backend_compile_duration") for name in dask_worker.seen)

    options = {"n_workers": 2, "threads_per_worker": 2, "processes": True, "dashboard_address": None}
    with dask.distributed.LocalCluster(**options) as cluster, dask.distributed.Client(cluster) as client:
        client.run(count_compilations)
        found.to_dataset().to_zarr(tmp_path / "out", consolidated=False)
        assert list(client.run(counted).values()) == [1, 1]
    stored = xarray.open_zarr(tmp_path / "out", consolidated=False)
    assert_allclose(stored.rate, np.where(TISSUE, maps.params["rate"], np.nan), rtol=1e-5)
    assert_array_equal(stored.y, LABELLED.y)


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"axis": 3}, "axis=3 is no axis"),
        ({"axis": (0, 1, 2)}, "leave at least one"),
        ({"axis": "t"}, "ydata is no xarray DataArray"),
        ({"ydata": LABELLED, "axis": "time"}, "no dimension of ydata"),
        ({"ydata": LABELLED, "xdata": "time"}, "no coordinate of ydata"),
        ({"axis": 0}, r"ydata has shape \(5,\), but f returns"),
        ({"ydata": CUBE + 0j}, "real numbers"),
        ({"ydata": CUBE[:0]}, "ydata is empty"),
        ({"ydata": [T, T[1:]]}, "Pad the curves"),
        ({"mask": TISSUE.T}, r"booleans of shape \(5, 7\)"),
        ({"mask": TISSUE * 1}, "booleans"),
        ({"mask": TISSUE, "axis": None}, "needs axis"),
        ({"p0": {"rate": RATES.T}}, r"a map has shape \(5, 7\)"),
        ({"p0": np.ones((5, 7, 3))}, "p0 has 3 values"),
        ({"sigma": np.ones(7)}, "of a map"),
        ({"ydata": CUBE[:, 0, :5], "sigma": np.ones(5)}, "of a curve and of a map"),
        ({"ydata": LABELLED, "mask": xarray.DataArray(TISSUE, dims=("y", "z"))}, "mask has the dimensions"),
        ({"dtype": int}, "dtype must be"),
        ({"callback": print}, "axis cannot go with callback"),
        ({"full_output": True}, "axis cannot go with full_output"),
    ],
)
def test_bad_input(changes, message):
    with pytest.raises((TypeError, ValueError), match=message):
        fit(**changes)


def test_names_stay_plain_text(maps):
    name = r"<b>$\nonsense$"
    renamed = dataclasses.replace(maps, _names=(name, "status"))
    assert "<b>$" not in renamed._repr_html_() and "&lt;b&gt;$" in renamed._repr_html_()
    assert_array_equal(renamed.to_dataset().status_, maps.solution.status)
    for figure in renamed.plot(), fit(LABELLED.rename(y=name), "t").plot(), fit(CUBE[0]).plot():
        figure.canvas.draw()  # This raises for mathematics that is not valid.
    assert renamed.plot().axes[0].get_title() == name


def test_lazy_maps_and_pixels_use_the_arguments_as_they_were(maps):
    t, scale, cube = T.copy(), 1.0, CUBE.copy()
    lazy = jaxlm.curve_fit(
        lambda t, a, k: decay(t, a, scale * k), t, dask.array.from_array(CUBE), [2, 1], axis=-1, chunk_size=8
    )
    eager = fit(cube, xdata=t)
    t *= 2
    scale = 5.0
    assert_allclose(lazy.compute().popt, maps.popt, rtol=1e-9)
    assert_allclose(eager.pixel((1, 1)).solution.fun, maps.pixel(1, 1).solution.fun)
    cube -= 1
    with pytest.raises(ValueError, match="one has changed since"):
        eager.pixel(1, 1)


def sorted_out(ydata, axis, **arguments):
    """Return each argument as the first pixel gets it, with nothing compiled."""
    with (
        mock.patch.object(routes, "in_chunks", side_effect=InterruptedError) as run,
        pytest.raises(InterruptedError),
    ):
        jaxlm.curve_fit(decay, **{"xdata": T, "ydata": ydata, "axis": axis} | arguments)
    return routes.for_pixel(run.call_args.args[0], 0)


def test_shapes_and_labels_that_could_mislead():
    cube = RNG.random((12, 12, 12))
    assert_array_equal(sorted_out(cube, (-1, -2), xdata=(T, T)).ydata, cube[0])
    covariance = 0.5 ** abs(T[:, None] - T)
    assert_array_equal(sorted_out(cube, -1, sigma=covariance).sigma, covariance)
    assert sorted_out(cube, -1, sigma=np.full((12, 12), 3.0)).sigma == 3
    starts = xarray.Dataset({"rate": (("x", "y"), RATES.T), "height": 7.0})
    for p0 in starts, starts.to_dataarray():
        assert sorted_out(LABELLED, "t", p0=p0).p0 == {"rate": RATES[0, 0], "height": 7}
    y, t = sorted_out(LABELLED, ("t", "y"), xdata=("y", "t")).xdata
    assert_array_equal([y, t], np.meshgrid(LABELLED.y, T, indexing="ij"))


def test_a_global_fit_goes_by_labels_too():
    curves, sigma = LABELLED[0], xarray.DataArray(RNG.uniform(1, 2, (12, 7)), dims=("t", "x"))
    labelled = jaxlm.curve_fit(decay, "t", curves, [2, 1], sigma, shared="height", axis="t")
    assert_allclose(
        labelled.pcov, jaxlm.curve_fit(decay, T, CUBE[0], [2, 1], sigma.T.data, shared="height").pcov
    )
    with pytest.raises(ValueError, match="xdata has other coordinates"):
        jaxlm.curve_fit(decay, curves.t[::-1], curves, shared="height")


def test_jaxs_checks_find_nothing():
    with jax.numpy_dtype_promotion("strict"), jax.transfer_guard("disallow"):
        assert fit(mask=dask.array.from_array(TISSUE)).plot(pixel=(1, 2)).axes
