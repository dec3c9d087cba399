"""`batch`."""

import contextlib
import dataclasses
import functools
import traceback
import warnings
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxlm._arrays import OutOfStep, has_foreign, watching
from jaxlm._batch.arguments import Arguments
from jaxlm._batch.chunks import Chunks, Staged, chunk_length
from jaxlm._jaxpr.captured import Captured
from jaxlm._jaxpr.fingerprint import fingerprint_of_values
from jaxlm._jaxpr.host_call import interruptible
from jaxlm._jaxpr.program import stage
from jaxlm._jaxpr.settings import unchecked
from jaxlm._jaxpr.structure import item_bytes
from jaxlm._jaxpr.values import is_tracing, is_x64
from jaxlm._solve import deferred
from jaxlm._solve.options import check_flag, check_function, check_size
from jaxlm._solve.precision import without_jit

# Work that ends sooner shows no progress bar, unless asked to.
_QUIET_SECONDS = 2


def batch(
    fn: Callable[..., Any],
    in_axes: Any = 0,
    *,
    chunk_size: int | None = None,
    dtype: Any = None,
    devices: Any = None,
    progress: bool | None = None,
) -> "Batched":
    """Map `fn` over a whole data set, in chunks of bounded memory, on all cores or all local devices.

    This is `jax.jit(jax.vmap(fn))` for arrays that need not fit in memory. It compiles only what the fits
    need, and keeps the dtype of the arrays, float64 too, whatever JAX's 64-bit setting.

    Args:
      fn: a function of one item, such as a fit of one pixel, that JAX can trace.
      in_axes: the axis of each argument to map over, or None for one that is shared, as in `jax.vmap`.
        A mapped argument may be memory-mapped. Masked values become NaN.
      chunk_size: the most items in one call. The default is chosen from the memory that an item needs.
      dtype: a floating dtype that floats are converted to as they are read. If only integers are mapped,
        as from a camera, they are converted too.
      devices: the devices to use; by default `jax.local_devices()`.
      progress: whether to show a progress bar; by default, once the work has taken two seconds.

    Returns:
      A function of the whole arrays, which returns what `fn` does as NumPy arrays with a leading axis.
      If Ctrl-C or an error stops it, its attribute `finished` holds the results of the first
      `finished_count` items.

    Example:
      >>> import numpy as np
      >>> import jaxlm
      >>> t = np.arange(5.0)
      >>> lines = np.linspace(1, 2, 1000)[:, None] * t
      >>> many = jaxlm.batch(lambda y: jaxlm.least_squares(lambda p: p[0] * t - y, [0.0]))
      >>> sol = many(lines)
      >>> print(sol.success.all(), sol.x.shape, f"{sol.x[-1, 0]:.3f}")
      True (1000, 1) 2.000
    """
    check_function("fn", fn, "one item", "Write batch(fn)(data).")
    if dtype is not None and not jnp.issubdtype(dtype, jnp.floating):
        raise TypeError(f"dtype must be a floating type, such as numpy.float32, but got {dtype!r}.")
    return Batched(
        fn,
        in_axes,
        None if chunk_size is None else check_size("chunk_size", chunk_size),
        None if dtype is None else np.dtype(dtype),
        None if devices is None else _check_devices(devices),
        None if progress is None else check_flag("progress", progress),
    )


@dataclasses.dataclass(eq=False, repr=False)
class Batched:
    """What `batch` returns.

    Attributes:
      finished: after a call that was stopped, the results of its first items; otherwise None.
      finished_count: how many items those are.
    """

    _fn: Callable[..., Any]
    _in_axes: Any
    _chunk_size: int | None
    _dtype: np.dtype | None
    _devices: tuple[Any, ...] | None
    _progress: bool | None
    finished: Any = None
    finished_count: int = 0

    @unchecked
    def __call__(self, *args: Any) -> Any:
        if is_tracing():
            raise TypeError(
                "batch works on concrete arrays, outside jit, grad and vmap. Inside them use jax.vmap."
            )
        self.finished, self.finished_count = None, 0
        arguments = Arguments.of(args, self._in_axes, self._dtype)
        wide = arguments.needs_64_bits or self._dtype is not None and self._dtype.itemsize == 8
        with jax.set_mesh(None):
            if not wide or is_x64():
                return self._run(arguments, functools.partial(_stage, self._fn, arguments))
            with jax.enable_x64(True):
                return self._run(arguments, functools.partial(_stage_in_float64, self._fn, arguments))

    def _run(self, arguments: Arguments, trace: Callable[[bool], Staged]) -> Any:
        from tqdm import tqdm

        columns, devices = arguments.columns, self._devices or tuple(jax.local_devices())
        count = columns[0].length
        staged = trace(devices[0].platform == "cpu")
        results = jax.tree.map(lambda s: np.empty((count, *s.shape), s.dtype), staged.program.shapes)
        if not count:
            return results
        each = item_bytes(staged.expanded(whole=False).program, len(columns))
        size = chunk_length(count, self._chunk_size, each, devices)
        chunks = Chunks(columns, jax.tree.leaves(results), size, devices)
        ends, done = chunks.fill(staged), 0
        delay = 0 if self._progress else _QUIET_SECONDS
        bar = tqdm(total=count, unit="fit", unit_scale=True, delay=delay, disable=self._progress is False)
        try:
            with bar, contextlib.closing(ends), interruptible():
                for done in ends:
                    bar.update(min(size, done - bar.n))
        except BaseException as error:
            self.finished, self.finished_count = jax.tree.map(lambda leaf: leaf[:done], results), done
            error.add_note(
                f"The results of the first {done} of {count} items are in the attribute `finished` of the "
                "function that jaxlm.batch returned."
            )
            raise
        return results


def _stage(fn: Callable[..., Any], arguments: Arguments, defers: bool) -> Staged:
    """Trace `fn` for one item. If it fails with a shared pandas column, it gets an array."""
    try:
        return _stage_as_given(fn, arguments, defers)
    except (TypeError, ValueError):
        if not has_foreign(arguments.others):
            raise
        return _stage_as_given(fn, arguments.with_shared_arrays(), defers)


def _stage_as_given(fn: Callable[..., Any], arguments: Arguments, defers: bool) -> Staged:
    item, rows = arguments.bind(fn), [column.row for column in arguments.columns]
    item = deferred.deferring()(item) if defers else item
    reads = fn, *arguments.others
    try:
        with watching(arguments.given):
            program, constants = stage(
                item, arguments.shared, rows, identify=fingerprint_of_values, reads=reads
            )
    except OutOfStep as found:  # `fn` may zip the two.
        (dicts,) = found.args
        if Captured(fn).mentions("values"):
            warnings.warn(
                f"fn gets its dict of {list(dicts[0])} sorted, to stay in step with parameters that have the "
                "same keys. Read both by name, write them in sorted order, or use collections.OrderedDict.",
                stacklevel=2,
            )
        return _stage_as_given(fn, arguments.in_step_with(dicts), defers)
    return Staged(program, [*constants, *arguments.shared])


def _stage_in_float64(fn: Callable[..., Any], arguments: Arguments, defers: bool) -> Staged:
    with jax.enable_x64(False):
        plain = without_jit(fn)
    try:
        return _stage(plain, arguments, defers)
    except Exception as error:
        # The frames hold float64 views of the user's arrays, which would break later float32 calls.
        traceback.clear_frames(error.__traceback__)
        try:
            with jax.enable_x64(False), warnings.catch_warnings(action="ignore"):
                _stage(plain, arguments, defers)
        except Exception:
            raise error from None
        raise TypeError(
            "fn runs in float32 but not in float64, which is the dtype of its arguments. Usually it closes "
            "over a float32 JAX array, as the carry of a scan, say. Pass dtype=numpy.float32 to batch, or "
            "create that array inside fn."
        ) from error


def _check_devices(devices: Any) -> tuple[Any, ...]:
    chosen = tuple(devices) if isinstance(devices, Sequence | np.ndarray) else (devices,)
    if not chosen or not all(isinstance(device, jax.Device) for device in chosen):
        raise TypeError(f"devices must be JAX devices, such as jax.local_devices()[:2], but got {devices!r}.")
    if len(set(chosen) & set(jax.local_devices(backend=chosen[0].platform))) < len(chosen):
        raise ValueError(
            "devices must be distinct, of one platform, and local. Choose from jax.local_devices()."
        )
    return chosen
