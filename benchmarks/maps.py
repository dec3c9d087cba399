"""From a cube to maps with errors, against xarray and astropy. Each starts cold, in a new process."""

import multiprocessing
import re
import tempfile
import threading
import time
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np

import jaxlm
from benchmarks import measure
from benchmarks.report import figure, percent, table

X = np.linspace(-5, 5, 64)
COLUMNS = 400
PIXELS = 100_000
NOISE = 0.1
# Every peak is near enough to this one start for the peers to find it.
START = {"height": 2.0, "center": 0.0, "width": 1.0, "offset": 0.5}


def peak(x, height, center, width, offset, xp=jnp):
    return height * xp.exp(-0.5 * ((x - center) / width) ** 2) + offset


def write_cube(path, pixels):
    """Store spectra with one peak each, and return the true centres."""
    rng = np.random.default_rng(0)
    truth = rng.uniform([1, -1, 0.6, 0], [3, 1, 1.4, 1], (pixels // COLUMNS, COLUMNS, 4))
    cube = np.lib.format.open_memmap(path, "w+", float, (*truth.shape[:2], X.size))
    for row, values in zip(cube, truth, strict=True):
        row[:] = peak(X, *values.T[..., None], xp=np) + rng.normal(0, NOISE, row.shape)
    cube.flush()
    return truth[..., 1]


# Each of these imports its package, and returns a call that gives the centres, their errors and all results.
def ours(cube, guesses):
    def call():
        if guesses:
            maps = jaxlm.curve_fit(
                jaxlm.models.Gaussian() + jaxlm.models.Constant(), X, cube, axis=-1, progress=False
            )
        else:
            maps = jaxlm.curve_fit(
                lambda x, *p: peak(x, *p), X, cube, [*START.values()], axis=-1, progress=False
            )
        name = "center" if guesses else "p1"
        return maps.params[name], maps.stderr[name], maps

    return call


def _numpy_peak(x, height, center, width, offset):
    return peak(x, height, center, width, offset, np)


def by_xarray(cube, in_blocks):
    import dask
    import xarray

    def call():
        data = xarray.DataArray(cube, {"w": X}, ("y", "x", "w"))
        data = data.chunk(y=10) if in_blocks else data
        with dask.config.set(scheduler="processes"):
            found = data.curvefit("w", _numpy_peak, p0=START, errors="ignore").compute()
        return (
            found.curvefit_coefficients.data[..., 1],
            found.curvefit_covariance.data[..., 1, 1] ** 0.5,
            None,
        )

    return call


def by_astropy(cube):
    from astropy.modeling import fitting, models

    def call():
        model = models.Gaussian1D(*list(START.values())[:3]) + models.Const1D(START["offset"])
        fitter = fitting.LMLSQFitter(calc_uncertainties=True)
        model.stddev_0.bounds = None, None  # So that it takes its quickest fitter.
        found = fitting.parallel_fit_dask(
            model=model,
            fitter=fitter,
            data=np.asarray(cube),
            world=(X,),
            fitting_axes=2,
            fit_info=("param_cov",),
        )
        return found.mean_0.value, fitter.fit_info.get_property_as_array("param_cov")[..., 1, 1] ** 0.5, None

    return call


def _anonymous_bytes():
    """Return the memory in use apart from mapped files, which the system takes back at will."""
    status = Path("/proc/self/status")
    return 1024 * int(re.search(r"RssAnon:\s*(\d+)", status.read_text())[1]) if status.exists() else np.nan


def _timed(path, prepare, *arguments):
    """Return the centres, their errors, the seconds, the bytes of the results, and the peak beyond those."""
    call, readings, done = (
        prepare(np.load(path, mmap_mode="r"), *arguments),
        [_anonymous_bytes()],
        threading.Event(),
    )

    def watch():
        while not done.wait(0.02):
            readings.append(_anonymous_bytes())

    threading.Thread(target=watch, daemon=True).start()
    begin = time.perf_counter()
    centers, errors, results = call()
    seconds = time.perf_counter() - begin
    done.set()
    held = sum(leaf.nbytes for leaf in jax.tree.leaves(results))
    return centers, errors, seconds, held, max(*readings, _anonymous_bytes()) - readings[0] - held


def afresh(*arguments):
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as process:
        return process.submit(_timed, *arguments).result()


OURS = {"jaxlm, no start": (ours, True), "jaxlm, the peers' start": (ours, False)}
PEERS = {
    "xarray `curvefit`": ("xarray", by_xarray, False),
    "xarray `curvefit`, Dask processes": ("xarray", by_xarray, True),
    "astropy `parallel_fit_dask`": ("astropy", by_astropy),
}


def run(options):
    peers = {
        name: call
        for name, (p, *call) in PEERS.items()
        if measure.wanted(options, p) and measure.installed(p)
    }
    rows = []
    for pixels, contenders in (PIXELS, OURS | peers), (10 * PIXELS, {} if options.brief else OURS):
        with tempfile.TemporaryDirectory() as folder:
            path, times = Path(folder) / "cube.npy", []
            truth = write_cube(path, pixels)
            for name, call in contenders.items():
                measure.notice(f"maps: {name}, {pixels:,} pixels")
                centers, errors, seconds, held, beyond = afresh(path, *call)
                times.append(seconds)
                memory = [figure(size / 1e6) if held else None for size in (held, beyond)]
                right = percent(np.mean(abs(centers - truth) < 5 * errors))
                rows.append(
                    [f"{pixels:,}", name, figure(seconds), figure(seconds / times[0], "×"), right, *memory]
                )
    header = [
        "pixels",
        "solver",
        "cold, s",
        "over the first",
        "centre within 5σ",
        "results, MB",
        "beyond them, MB",
    ]
    return table(header, rows, labels=2)
