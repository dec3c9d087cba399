"""`least_squares` and `minimize`."""

import functools
import inspect
from collections.abc import Callable
from typing import Any

from jaxlm._jaxpr.settings import unchecked
from jaxlm._solution import Solution
from jaxlm._solve.arguments import pose_residuals, pose_scalar
from jaxlm._solve.solve import solve
from jaxlm._solve.task import Task


@unchecked
def least_squares(
    fun: Callable[..., Any],
    x0: Any,
    args: tuple[Any, ...] = (),
    *,
    bounds: Any = None,
    fixed: Any = None,
    method: Any = "lm",
    loss: Any = "linear",
    f_scale: Any = 1.0,
    jac: str | Callable[..., Any] = "auto",
    linear_solver: str = "auto",
    row_chunk: int | None = None,
    ftol: Any = None,
    xtol: Any = None,
    max_steps: Any = None,
    has_aux: bool = False,
    history: bool = False,
    verbose: bool = False,
    callback: Callable[[Solution], Any] | None = None,
) -> Solution:
    """Minimise half the sum of squares of `fun(x, *args)`, within bounds.

    The solve can be jitted, mapped and differentiated. Under `jax.vmap` the fits share a pool of lanes,
    which is the fast way to run many. Trouble that depends on the data never raises: it gives a
    `Solution` whose `success` is False and whose `message` says why.

    Args:
      fun: returns the residuals, an array or a pytree of arrays, real or complex.
      x0: the start: an array, a list of numbers, or a pytree such as a dict or a model's parameters.
        Its dtype is the one worked in. A start outside the bounds is moved inside.
      args: a tuple of further arguments. Its arrays are traced, and the rest reaches `fun` as it is.
      bounds: `(lower, upper)`, each a scalar, None, a prefix of `x0`'s tree, or a dict that names some of
        its keys; or a dict with a pair for some keys, such as `{"rate": (0, None)}`; or SciPy's `Bounds`.
        `fun` is never evaluated outside them.
      fixed: parameters to hold at their start: keys of `x0`, or a boolean mask shaped like it.
      method: "lm", "marquardt", "nielsen", "fletcher", "trust-region" or "hybrid", or an object from
        `jaxlm.methods`.
      loss: "linear", "soft_l1", "huber", "cauchy" or "arctan", as SciPy defines them, or a function ρ(z)
        of one squared residual. The cost is `f_scale**2 * sum(ρ((r / f_scale)**2)) / 2`. Or one for each
        part of the residuals, as a prefix of their tree: `{"data": "huber", "prior": "linear"}`.
      f_scale: the size of residual at which the loss starts to discount; or such a tree of sizes.
      jac: "auto", "forward", "reverse", "finite-difference", or a function of `(x, *args)` that returns the
        Jacobian, as an (m, n) matrix or as `jax.jacfwd(fun)` would.
      linear_solver: "dense" factorises a matrix, of at most 2 GiB. "cg" needs only products with the
        Jacobian and its transpose. "auto" is "dense" up to 1,000 parameters and that size, and "cg" beyond.
        Before that it eliminates any small groups of parameters, or tries "cg" on a sparse problem.
      row_chunk: evaluate `fun` on at most this many rows at a time, so that the whole Jacobian never
        exists. Every array in `args` is sliced along its first axis, and the residuals must follow.
      ftol: stop when the undamped model predicts a relative reduction in cost under this. The default
        gets nearly every digit that the dtype can give.
      xtol: stop when the undamped step is under this share of every parameter. Given without `ftol`, it
        alone decides.
      max_steps: the most trial steps. The default is 2000, and 10 more per parameter.
      has_aux: whether `fun` returns `(residuals, aux)`.
      history: whether to record every trial, in `Solution.history`.
      verbose: whether to print every trial.
      callback: gets the `Solution` so far after each accepted step, and may raise `StopIteration` to end the
        fit as `STOPPED`. If its argument is named `xk`, it gets x alone. It is refused under a trace.

    Returns:
      A `Solution`.

    Example:
      >>> import jax.numpy as jnp
      >>> import jaxlm
      >>> t = jnp.arange(5.0)
      >>> y = 3 * jnp.exp(-0.5 * t)
      >>> sol = jaxlm.least_squares(lambda p: p[0] * jnp.exp(-p[1] * t) - y, [1, 1], bounds=(0, None))
      >>> print(sol.success, f"{sol.x[0]:.3f} {sol.x[1]:.3f}")
      True 3.000 0.500
    """
    return solve(pose_residuals(**_without_callback(locals())), callback)


@unchecked
def minimize(
    fun: Callable[..., Any],
    x0: Any,
    args: tuple[Any, ...] = (),
    *,
    bounds: Any = None,
    fixed: Any = None,
    method: Any = "lm",
    hess: str | Callable[..., Any] = "auto",
    linear_solver: str = "auto",
    ftol: Any = None,
    xtol: Any = None,
    max_steps: Any = None,
    has_aux: bool = False,
    history: bool = False,
    verbose: bool = False,
    callback: Callable[[Solution], Any] | None = None,
) -> Solution:
    """Minimise a scalar `fun(x, *args)` by damped Newton steps, within bounds.

    It is safe where the Hessian is indefinite or singular, and leaves a saddle along its negative
    curvature. For a sum of squares `least_squares` is faster and more accurate.

    Args:
      fun: returns one real number.
      x0: the start, as in `least_squares`.
      args: a tuple of further arguments.
      bounds: the tuple `(lower, upper)`, a dict of pairs or SciPy's `Bounds`, as in `least_squares`. A list
        is refused, because SciPy's list of (min, max) pairs looks the same for two parameters.
      fixed: parameters to hold at their start: keys of `x0`, or a boolean mask shaped like it.
      method: as in `least_squares`, except "hybrid", which needs residuals.
      hess: "auto", "finite-difference" (of the exact gradient), or a function of `(x, *args)` that returns
        the Hessian. "auto" uses differences if `fun` has no second derivative.
      linear_solver: "dense" factorises the Hessian, of at most 2 GiB. "cg" needs only products with it.
        "auto" is "dense" up to 1,000 parameters, and "cg" beyond.
      ftol: stop when the undamped model predicts a relative reduction under this. The default is the
        rounding floor of `fun`.
      xtol: stop when the undamped step is under this share of every parameter.
      max_steps: the most trial steps. The default is 2000, and 10 more per parameter.
      has_aux: whether `fun` returns `(value, aux)`.
      history: whether to record every trial, in `Solution.history`.
      verbose: whether to print every trial.
      callback: as in `least_squares`.

    Returns:
      A `Solution`, whose `cost` and `fun` are both the value.

    Example:
      >>> import jaxlm
      >>> sol = jaxlm.minimize(lambda x: 100 * (x[1] - x[0] ** 2) ** 2 + (1 - x[0]) ** 2, [-1.2, 1])
      >>> print(sol.success, f"{sol.x[0]:.3f} {sol.x[1]:.3f}")
      True 1.000 1.000
    """
    return solve(pose_scalar(**_without_callback(locals())), callback)


def _without_callback(arguments: dict[str, Any]) -> dict[str, Any]:
    return {name: value for name, value in arguments.items() if name != "callback"}


@functools.cache
def default_options(solver: Callable[..., Solution]) -> dict[str, Any]:
    """Return the options of either solver that `pose` takes, with their defaults."""
    parameters = inspect.signature(solver).parameters.values()
    return _without_callback({p.name: p.default for p in parameters if p.kind is p.KEYWORD_ONLY})


def pose(solver: Callable[..., Solution], fun: Any, x0: Any, args: Any, **options: Any) -> Task:
    """Return the task that a call of either solver would run."""
    return (pose_scalar if solver is minimize else pose_residuals)(
        fun, x0, args, **default_options(solver) | options
    )
