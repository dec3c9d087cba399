"""Fit many spots in one call: `python -m jaxlm.demo [--hubble] [count]`."""

import argparse
import time
from collections.abc import Sequence
from typing import Any

import jax
import numpy as np

import jaxlm

__all__ = ["main"]

_SPOT = jaxlm.models.Gaussian2D() + jaxlm.models.Constant()

_DEFAULT_COUNT = 100_000
_TYPICAL = 500.0, 2.0, 2.0, 1.0, 10.0
_NOISE = 17.0

# A source is the brightest pixel of its 5x5 neighbours, and above this level out of 255.
_MIN_BRIGHTNESS = 40
# Its centre stays in its window. A narrower spot would fit one pixel, and a wider one the background.
_HUBBLE_BOUNDS = [0, -4, -4, 0.3, 0], [1000, 4, 4, 10, 255]


def main(arguments: Sequence[str] | None = None) -> None:
    """Run the demonstration and print the compile time, the rate, the statuses and what was found."""
    parser = argparse.ArgumentParser(prog="python -m jaxlm.demo", description="Fit many Gaussian spots.")
    parser.add_argument(
        "count", nargs="?", type=int, help="how many (default: 100,000 simulated, or all of Hubble's)"
    )
    parser.add_argument(
        "--hubble", action="store_true", help="fit the sources of the Hubble Deep Field (needs scikit-image)"
    )
    options = parser.parse_args(arguments)
    if options.count is not None and options.count < 1:
        parser.error(f"count must be at least 1, not {options.count}")
    if options.hubble:
        _hubble_demo(options.count)
    else:
        _simulated_demo(options.count or _DEFAULT_COUNT)


def _grid(pixels: range) -> tuple[np.ndarray, ...]:
    """Return x and y on a square, whose rows and columns both have these coordinates."""
    return np.meshgrid(*np.array([pixels, pixels], np.float32))


def _fit_and_time(pixels: range, images: np.ndarray, **options: Any) -> jaxlm.Maps:
    """Fit every image, and print the compile time, the rate and the statuses."""
    seconds = []
    for _ in range(2):
        begin = time.perf_counter()
        maps = jaxlm.curve_fit(
            _SPOT, _grid(pixels), images, axis=(1, 2), dtype=np.float32, progress=False, **options
        )
        seconds.append(time.perf_counter() - begin)
    first, second = seconds
    print(f"Compile time  {first - second:.2f} s")
    print(f"Rate          {len(images) / second:,.0f} fits per second, with their starts and errors")
    print("Status        " + maps.solution.message.replace("\n", "\n" + 14 * " "), end="\n\n")
    assert isinstance(maps, jaxlm.Maps)
    return maps


def _simulated_demo(count: int) -> None:
    print(f"Fitting {count:,} noisy spots of 5x5 pixels in float32 on {jax.devices()[0].device_kind}.\n")
    rng = np.random.default_rng(0)
    truth = _TYPICAL * rng.uniform(0.9, 1.1, (count, len(_TYPICAL)))
    images = np.asarray(_SPOT(_grid(range(5)), *truth.T[..., None, None])) + rng.normal(
        0, _NOISE, (count, 5, 5)
    )
    maps = _fit_and_time(range(5), images, sigma=_NOISE, absolute_sigma=True, ftol=1e-4)

    # With the noise known, the standard errors are the Cramér-Rao bound: no unbiased fit can do better.
    print(f"{'parameter':<12}{'typical':>9}{'RMS error':>12}{'noise limit':>14}")
    for name, typical, true in zip(_SPOT.names, _TYPICAL, truth.T, strict=True):
        error, limit = np.sqrt(np.nanmean(np.square([maps.params[name] - true, maps.stderr[name]]), axis=1))
        print(f"{name:<12}{typical:>9g}{error:>#12.3g}{limit:>#14.3g}")


def _hubble_demo(count: int | None) -> None:
    begin = time.perf_counter()
    images = _hubble_sources()[:count]
    print(f"Fitting {len(images):,} sources of the Hubble Deep Field (NASA, public domain),")
    print(f"each on 9x9 pixels, within bounds, in float32 on {jax.devices()[0].device_kind}.\n")
    maps = _fit_and_time(range(-4, 5), images, p0={"center_x": 0, "center_y": 0}, bounds=_HUBBLE_BOUNDS)

    if (solved := maps.success).any():
        print(f"{'parameter':<12}{'10%':>9}{'median':>9}{'90%':>9}{'at a bound':>13}")
        for name, sides in zip(_SPOT.names, maps.solution.active[solved].T, strict=True):
            low, median, high = np.percentile(maps.params[name][solved], [10, 50, 90])
            print(f"{name:<12}{low:>9.2f}{median:>9.2f}{high:>9.2f}{np.count_nonzero(sides):>13,}")
        misfit = np.sqrt(np.median(maps.chisq[solved]) / images[0].size)
        print(f"\nPositions and widths are in pixels. The median RMS residual is {misfit:.2f} of 255 levels.")
    print(f"Start to finish, after importing JAX: {time.perf_counter() - begin:.2f} s")


def _hubble_sources() -> np.ndarray:
    """Return the 9x9 pixels around each source."""
    try:
        import scipy.ndimage
        import skimage.data
    except ImportError as error:
        raise SystemExit(
            "--hubble needs scikit-image, which holds the image. Install it with: pip install scikit-image"
        ) from error

    image = skimage.data.hubble_deep_field().mean(axis=2)
    is_source = (image > _MIN_BRIGHTNESS) & (image == scipy.ndimage.maximum_filter(image, 5))
    windows = np.lib.stride_tricks.sliding_window_view(image, (9, 9))[is_source[4:-4, 4:-4]]
    return windows.astype(np.float32)


if __name__ == "__main__":
    main()
