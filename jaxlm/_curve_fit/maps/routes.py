"""Three ways to fit every pixel: as `batch` does, under a transformation, or block by block with Dask."""

import dataclasses
import functools
import itertools
import math
import threading
import uuid
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxlm._arrays import is_lazy
from jaxlm._batch import batch
from jaxlm._curve_fit.fit import fit_one
from jaxlm._curve_fit.maps.pixels import Column, Pixels, filled
from jaxlm._curve_fit.maps.reading import Rows, has_data
from jaxlm._curve_fit.maps.snapshot import Snapshot
from jaxlm._curve_fit.request import Request
from jaxlm._curve_fit.result import ExtendedFit
from jaxlm._jaxpr.settings import unchecked
from jaxlm._jaxpr.values import is_traced, numpy_for
from jaxlm._status import Status

# Blocks of any size run in chunks of this one, so that a worker compiles once.
_BLOCK_CHUNK = 256
# A block uses all the cores of its worker, and two at once would compile the same program twice.
_ONE_BLOCK = threading.Lock()


def in_chunks(pixels: Pixels, running: dict[str, Any], least: int = 0) -> ExtendedFit:
    """Return the fits as NumPy arrays. `batch` gets the options `running`, and `least` items or more."""
    template, chosen = _with_gaps(pixels)
    places = np.arange(math.prod(pixels.image)) if chosen is None else np.flatnonzero(chosen)
    count = len(places)
    padded = np.pad(places, (0, max(least - count, 0)), "edge") if count else places
    try:
        fits = batch(functools.partial(_fit_pixel, template), **running)(*rows_of(pixels, padded))
    except BaseException as error:
        # The function that holds the finished part is not the user's to see.
        error.__notes__ = [note for note in getattr(error, "__notes__", []) if "jaxlm.batch" not in note]
        raise
    leaves, tree = jax.tree.flatten(fits)
    del fits  # Each leaf is then freed as soon as it is spread.
    for place, leaf in enumerate(leaves):
        spread = leaf[:count]
        if chosen is not None:
            spread = np.full((chosen.size, *leaf.shape[1:]), _blank(leaf.dtype), leaf.dtype)
            spread[places] = leaf[:count]
        leaves[place] = spread.reshape(pixels.image + leaf.shape[1:])
    return _marked(jax.tree.unflatten(tree, leaves), chosen)


def transformed(pixels: Pixels) -> ExtendedFit:
    """Return the fits of a `vmap`."""
    (template, chosen), count = _with_gaps(pixels), math.prod(pixels.image)
    places: Any = np.arange(count, dtype=np.int32)
    sources = places
    if is_traced(chosen):
        # A masked pixel repeats one that is not: its own data might put NaN into a gradient.
        places = jnp.where(chosen.ravel(), places, jnp.argmax(chosen))
    elif chosen is not None and chosen.any():
        places, sources = np.flatnonzero(chosen), np.maximum(np.cumsum(chosen) - 1, 0)

    def rows(column: Column, concrete: Rows) -> Any:
        if is_traced(column.source):
            whole = column.image_first(column.source).reshape(count, *column.item_shape)
        else:
            whole = jnp.asarray(concrete[:])
        return whole if chosen is None else whole[places]

    def spread(leaf: Any) -> Any:
        whole = (leaf if chosen is None else leaf[sources]).reshape(pixels.image + leaf.shape[1:])
        if chosen is None:
            return whole
        return jnp.where(chosen.reshape(pixels.image + (1,) * (leaf.ndim - 1)), whole, _blank(leaf.dtype))

    columns = map(rows, pixels.columns, rows_of(pixels, np.arange(count)))
    return _marked(jax.tree.map(spread, jax.vmap(functools.partial(_fit_pixel, template))(*columns)), chosen)


def by_blocks(pixels: Pixels, running: dict[str, Any]) -> ExtendedFit:
    """Return the fits as Dask arrays. One task fits a block, and gives a record for each of its pixels."""
    import dask.array

    rank, running = len(pixels.image), {"chunk_size": _BLOCK_CHUNK, "progress": False} | running
    arrays = [column.image_first(_as_dask(column.source)) for column in pixels.columns]
    arrays += [] if pixels.mask is None else [_as_dask(pixels.mask)]
    # Where the curves are cut, whole ones make blocks of fewer pixels.
    is_cut = math.prod(arrays[0].numblocks[rank:]) > 1
    chunks = (
        arrays[0].rechunk(("auto",) * rank + (-1,) * (arrays[0].ndim - rank)).chunks
        if is_cut
        else arrays[0].chunks
    )
    arrays = [array.rechunk(chunks[:rank] + (-1,) * (array.ndim - rank)) for array in arrays]

    # A block without pixels tells the structure of the results, and checks the arguments now.
    fit_block = functools.partial(_fit_block, Snapshot(pixels.template), len(pixels.columns), rank, running)
    blanks = [
        np.zeros((1,) * rank + array.shape[rank:], array.dtype) for array in arrays[: len(pixels.columns)]
    ]
    leaves, tree = jax.tree.flatten(fit_block(*blanks, np.zeros((1,) * rank, bool)))
    record = np.dtype([(f"f{place}", leaf.dtype, leaf.shape[rank:]) for place, leaf in enumerate(leaves)])

    # The arrays share the axes of the image, and no other.
    others, indexed = itertools.count(rank), []
    for array in arrays:
        indexed += [array, (*range(rank), *itertools.islice(others, array.ndim - rank))]
    records = dask.array.blockwise(
        functools.partial(_as_records, fit_block, record),
        tuple(range(rank)),
        *indexed,
        concatenate=True,
        meta=np.empty((0,) * rank, record),
        # A name from hashing would miss a change in what the model reads.
        name=f"curve_fit-{uuid.uuid4().hex}",
    )
    return jax.tree.unflatten(tree, [records[name] for name in record.names or ()])


def rows_of(pixels: Pixels, places: np.ndarray) -> list[Rows]:
    """Return each column at these pixels, as floats."""
    template = pixels.template
    # A masked point is left out by way of NaN, so a NaN that is not masked must fail its fit in another way.
    missing = np.inf if template.nan_policy != "omit" and _has_masks(pixels) else np.nan
    rows = []
    for column in pixels.columns:
        own = np.dtype(column.source.dtype)
        if own.kind not in "fiub" and not jnp.issubdtype(own, jnp.floating):
            raise TypeError(f"ydata and the other maps must hold real numbers, but one has dtype {own}.")
        dtype = template.dtype or (own if own.kind == "f" else jnp.result_type(float))
        rows.append(Rows(column, pixels.image, places, np.dtype(dtype)))
    check = functools.partial(_check_values, template.check_finite, template.nan_policy)
    return [dataclasses.replace(rows[0], missing=missing, check=check), *rows[1:]]


def for_pixel(pixels: Pixels, place: int) -> Request:
    """Return the request for one pixel, on concrete arrays."""
    rows = [each[:][0] for each in rows_of(pixels, np.array([place]))]
    # A block of a lazy array may be masked, and its NaN have then failed their pixels.
    policy = "omit" if _has_masks(pixels) or is_lazy(pixels.columns[0].source) else pixels.template.nan_policy
    return dataclasses.replace(filled(pixels.template, rows), check_finite=False, nan_policy=policy)


@unchecked
def _fit_pixel(template: Request, *rows: Any) -> ExtendedFit:
    fit = fit_one(filled(template, rows))
    if not isinstance(fit, ExtendedFit):
        fit = ExtendedFit._of(fit, vars(fit)["_source"].curve)
    # The residuals would be as large as the data.
    return dataclasses.replace(fit, solution=dataclasses.replace(fit.solution, fun=None))


def _has_masks(pixels: Pixels) -> bool:
    return any(np.ma.isMaskedArray(column.source) for column in pixels.columns)


def _with_gaps(pixels: Pixels) -> tuple[Request, Any]:
    """Return the template and the pixels to fit, with what masked arrays leave out."""
    mask = np.ma.filled(pixels.mask.compute(), False) if is_lazy(pixels.mask) else pixels.mask
    if not _has_masks(pixels):
        return pixels.template, mask
    chosen = has_data(pixels.columns[0], pixels.image)
    template = dataclasses.replace(pixels.template, nan_policy="omit")
    return template, chosen if mask is None else mask & chosen


def _check_values(check_finite: Any, nan_policy: Any, rows: Any) -> None:
    if check_finite or nan_policy == "raise":
        values = np.ma.filled(rows, 0)
        if np.any(~np.isfinite(values) if check_finite else np.isnan(values)):
            raise ValueError(
                "ydata holds NaN or infinity. Mask those pixels, or drop check_finite and nan_policy='raise' "
                "to let them fail alone."
            )


def _blank(dtype: Any) -> Any:
    return np.array(np.nan if jnp.issubdtype(dtype, jnp.inexact) else 0, dtype)


def _marked(fits: ExtendedFit, chosen: Any) -> ExtendedFit:
    if chosen is None:
        return fits
    status = fits.solution.status
    status = numpy_for(status, chosen).where(chosen, status, np.array(Status.MASKED, status.dtype))
    return dataclasses.replace(fits, solution=dataclasses.replace(fits.solution, status=status))


def _as_dask(array: Any) -> Any:
    import dask.array

    return array if isinstance(array, dask.array.Array) else dask.array.from_array(array, asarray=False)


def _fit_block(
    snapshot: Snapshot, count: int, rank: int, running: dict[str, Any], *blocks: Any
) -> ExtendedFit:
    columns = [Column(block, tuple(range(rank, block.ndim))) for block in blocks[:count]]
    mask = np.ma.filled(blocks[count], False) if len(blocks) > count else None
    with _ONE_BLOCK:
        return in_chunks(
            Pixels(snapshot.request(), columns, blocks[0].shape[:rank], mask), running, running["chunk_size"]
        )


def _as_records(fit_block: Any, record: np.dtype, *blocks: Any) -> np.ndarray:
    fits = fit_block(*blocks)
    records = np.empty(fits.success.shape, record)
    for name, leaf in zip(record.names or (), jax.tree.leaves(fits), strict=True):
        records[name] = leaf
    return records
