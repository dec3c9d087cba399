"""`curve_fit` with `axis`: a fit for every pixel."""

import dataclasses
from typing import Any

import jax.numpy as jnp
import numpy as np

from jaxlm._arrays import is_lazy
from jaxlm._curve_fit.maps import routes
from jaxlm._curve_fit.maps.labels import Labels, is_labelled
from jaxlm._curve_fit.maps.pixels import Pixels
from jaxlm._curve_fit.maps.result import Maps
from jaxlm._curve_fit.maps.snapshot import Snapshot
from jaxlm._curve_fit.request import Request
from jaxlm._curve_fit.units import Units
from jaxlm._jaxpr.values import is_tracing

_OF_BATCH = "dtype", "progress", "chunk_size", "devices"


def fit_maps(request: Request, mask: Any) -> Maps:
    """Return the fits of all slices of `ydata` along the request's axis."""
    running = {name: request.options[name] for name in _OF_BATCH if request.options.get(name) is not None}
    options = {name: value for name, value in request.options.items() if name not in _OF_BATCH}
    if is_tracing() and running:
        raise ValueError(
            f"{next(iter(running))} has no use under jit, vmap or grad, where maps are a vmap. Drop it."
        )
    if not is_tracing():
        dtype = running.setdefault("dtype", np.float64)
        if jnp.dtype(dtype) not in (np.float32, np.float64):
            raise TypeError(f"dtype must be numpy.float32 or numpy.float64, but got {dtype!r}.")
        request = dataclasses.replace(request, dtype=np.dtype(dtype))
    pixels = Pixels.of(dataclasses.replace(request, options=options), mask)

    if is_tracing():
        fits = routes.transformed(pixels)
    elif is_lazy(pixels.columns[0].source):
        fits = routes.by_blocks(pixels, running)
    else:
        fits = routes.in_chunks(pixels, running)
    maps = Maps(*(getattr(fits, field.name) for field in dataclasses.fields(fits)))
    vars(maps).update(
        _pixels=pixels,
        _snapshot=Snapshot(pixels.template),
        _units=Units.of(pixels.template.xdata, None).sentences(),
        _labels=Labels.of(request.ydata, pixels.columns[0].inner) if is_labelled(request.ydata) else None,
    )
    return maps
