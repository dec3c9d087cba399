"""`optax_lm`."""

import functools
from collections.abc import Callable
from typing import TYPE_CHECKING, Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxlm._arrays import all_for_jax, for_jax, map_leaves, sort_dicts_like, would_wrap
from jaxlm._jaxpr.cache import SMALL_PROGRAM, remembered
from jaxlm._jaxpr.host_call import interruptible
from jaxlm._jaxpr.program import Program, stage_with_args
from jaxlm._jaxpr.settings import checked, forbids_infs, unchecked
from jaxlm._jaxpr.values import is_number
from jaxlm._jaxpr.wrapped import stage_if_harmless
from jaxlm._objective.host_derivatives import calls_host
from jaxlm._objective.objective import Data
from jaxlm._optax.choice import Chosen, Model
from jaxlm._optax.step import advance
from jaxlm._solve.linear_solver import SOLVERS
from jaxlm._solve.objective import as_matrix, flatten_residuals
from jaxlm._solve.options import JACOBIANS, check_args, check_choice, check_function, check_number
from jaxlm._solve.parameters import Layout
from jaxlm.methods._nielsen import Damping

if TYPE_CHECKING:
    import optax

_CALL = "opt.update(None, state, params, residual_fn=f, args=(...))"


class OptaxLMState(NamedTuple):
    """The state of `optax_lm`: four scalars, whatever the model. Checkpoints may rely on these fields.

    Attributes:
      cost: ½Σr² after the last update, on that update's batch. It is infinite before the first (under
        `jax_debug_infs`, the largest float), and a batch that is not finite leaves it as it was.
      damping: λ for the next update, relative to the mean of the diagonal of JᵀJ.
      growth: the factor by which the next rejection raises the damping.
      accepted: whether the last update took its step.
    """

    cost: Array
    damping: Array
    growth: Array
    accepted: Array


@unchecked
def optax_lm(
    damping: Any = 1e-2, *, linear_solver: str = "auto", jac: Any = "auto"
) -> "optax.GradientTransformationExtraArgs":
    """Return an Optax optimiser that makes one Levenberg-Marquardt step per update.

    `update(grads, state, params, residual_fn=f, args=(...))` solves (JᵀJ + μI) s = -g, where J is the
    Jacobian of `f(params, *args)`, an array or pytree of residuals r. It returns s if that lowers ½Σr² on the
    same `args`, and otherwise zero, with more damping for the next update (Nielsen 1999). `args` may be the
    whole data or a minibatch. With more parameters than residuals, the smaller, dual system is solved.
    A dense solve also corrects s for the curvature of the residuals, where that lowers the cost further.

    `grads` is None, or the gradient g of ½Σr², which is then used in place of Jᵀr. The update is complete as
    it stands: it needs no learning rate and no change of sign. Leaves of `params` that are not floats are
    left alone.

    Args:
      damping: λ at the start. μ is λ times the mean of the diagonal of JᵀJ, so it depends neither on the
        units of the residuals nor on the size of the batch.
      linear_solver: "dense" forms the Jacobian, of at most 2 GiB. "cg" needs only products with it, and
        solves inexactly. "auto" is "dense" while the parameters or the residuals number at most 1,000,
        or 4,096 if the Jacobian is found point by point, and always with a `jac`.
      jac: as in `least_squares`: a function of `(params, *args)` that returns the Jacobian, or the name of a
        way to take it. "auto" takes one backward pass per point where each residual depends on its own.
        `update` takes a `jac` too, which has precedence.

    Returns:
      An `optax.GradientTransformationExtraArgs`, whose state is an `OptaxLMState`.

    Example:
      >>> import jax.numpy as jnp
      >>> import optax
      >>> import jaxlm
      >>> def residuals(params, t, y):
      ...     return params["a"] * jnp.exp(-params["k"] * t) - y
      >>> t = jnp.arange(5.0)
      >>> y = 3 * jnp.exp(-0.5 * t)
      >>> params = {"a": jnp.array(1.0), "k": jnp.array(1.0)}
      >>> opt = jaxlm.optax_lm()
      >>> state = opt.init(params)
      >>> for _ in range(20):
      ...     updates, state = opt.update(None, state, params, residual_fn=residuals, args=(t, y))
      ...     params = optax.apply_updates(params, updates)
      >>> print(f"{params['a']:.3f} {params['k']:.3f}")
      3.000 0.500
    """
    import optax

    check_number("damping", damping, jnp.result_type(float), positive=True)
    solver = Chosen(check_choice("linear_solver", linear_solver, SOLVERS))
    _check_jac(solver, jac)
    return optax.GradientTransformationExtraArgs(
        functools.partial(_init, damping), functools.partial(_update, solver, jac=jac)
    )


def _check_jac(solver: Chosen, jac: Any) -> None:
    if not callable(jac):
        check_choice("jac", jac, JACOBIANS, "a function")
    if solver.option == "cg" and jac != "auto":
        raise ValueError(
            'linear_solver="cg" forms no matrix, so it has no use for jac. Leave jac="auto", or pass '
            'linear_solver="dense".'
        )


@unchecked
def _init(damping: Any, params: Any) -> OptaxLMState:
    # Optax also passes trees without leaves: a placeholder, or the part of a label that is not used.
    dtype = _layout(params).dtype if jax.tree.leaves(params) else jnp.float32
    # JAX would report an infinite state from every function that returns it.
    unknown = jnp.finfo(dtype).max if forbids_infs() else jnp.inf
    start = Damping.starting_at(jnp.asarray(damping, dtype))
    return OptaxLMState(jnp.full((), unknown, dtype), *start, jnp.zeros((), bool))


@unchecked
@interruptible()
def _update(
    solver: Chosen,
    updates: Any,
    state: OptaxLMState,
    params: Any = None,
    *,
    residual_fn: Callable[..., Any] | None = None,
    args: tuple[Any, ...] = (),
    jac: Any = "auto",
    **for_others: Any,  # `optax.chain` gives every link the extra arguments of all.
) -> tuple[Any, OptaxLMState]:
    if params is None:
        raise ValueError(f"optax_lm needs params to evaluate the residuals. Call {_CALL}.")
    if not jax.tree.leaves(params):
        return params, state
    if residual_fn is None:
        raise ValueError(f"optax_lm needs residual_fn, a function of (params, *args). Call {_CALL}.")
    check_function("residual_fn", residual_fn, "(params, *args)")
    check_args(args)
    _check_jac(solver, jac)
    # A copy, so that the user's own dicts are not sorted.
    args = map_leaves(lambda leaf: leaf if would_wrap(leaf) else for_jax(leaf), args)
    sort_dicts_like(args, params)
    layout, leaves = _layout(params), jax.tree.leaves(params)

    def residuals(flat: Array, *args: Any) -> tuple[Array, Any]:
        value = checked(residual_fn)(layout.unravel(flat, leaves), *args)
        if not all(map(is_number, jax.tree.leaves(value))):
            raise TypeError("residual_fn must return the residuals alone: an array, or a pytree of arrays.")
        value = jax.tree.map(jnp.asarray, value)
        return flatten_residuals(value).astype(layout.dtype), value

    def jacobian(flat: Array, *args: Any) -> Array:
        rows = jax.tree.leaves(program.shapes[1])
        return as_matrix("jac", layout, rows, checked(jac)(layout.unravel(flat, leaves), *args))

    def stage(function: Callable[..., Any]) -> tuple[Program, tuple[Any, ...]]:
        x = jax.ShapeDtypeStruct((layout.size,), layout.dtype)
        staged = functools.partial(stage_with_args, function, x)
        return stage_if_harmless(staged, args) or staged(all_for_jax(args))

    program, data = stage(residuals)
    derivative, derivative_data = stage(jacobian) if callable(jac) else (jac, ())
    grad = None if updates is None else _flat_gradient(layout, updates)
    compiled = _compiled(solver, program, derivative)
    step, state = compiled(Data(data, derivative_data), layout.ravel(leaves), grad, OptaxLMState(*state))
    if calls_host(program) or calls_host(derivative):
        jax.block_until_ready(step)  # A GPU raises only then.
    unmoved = [
        jnp.zeros_like(leaf) if is_number(leaf) and not _is_trainable(leaf) else None for leaf in leaves
    ]
    return layout.unravel(step, unmoved), state


@remembered(SMALL_PROGRAM)
def _compiled(chosen: Chosen, program: Program, derivative: str | Program) -> Callable[..., Any]:
    def jaxlm_update(data: Data, x: Array, grad: Array | None, state: OptaxLMState) -> Any:
        damping = Damping(state.damping.astype(x.dtype), state.growth.astype(x.dtype))
        model = Model(program, derivative, data)
        step, cost, damping, accepted = advance(chosen.solver(model, x), model.value, x, grad, damping)
        cost = jnp.where(jnp.isnan(cost), state.cost.astype(x.dtype), cost)
        return step, OptaxLMState(cost, *damping, accepted)

    return jax.jit(jaxlm_update)


def _is_trainable(leaf: Any) -> bool:
    return _is_of_kind(leaf, jnp.floating)


def _is_of_kind(leaf: Any, kind: type) -> bool:
    """Tell whether a leaf is a number, an array or the shape of one, with a dtype of this kind."""
    has_dtype = is_number(leaf) or isinstance(leaf, jax.ShapeDtypeStruct)
    return has_dtype and jnp.issubdtype(getattr(leaf, "dtype", type(leaf)), kind)


def _layout(params: Any) -> Layout:
    """Lay out the floats of `params`. Unlike a solver's start, they must keep their tree and dtypes."""
    leaves, tree = jax.tree.flatten(params)
    if any(_is_of_kind(leaf, jnp.complexfloating) for leaf in leaves):
        raise TypeError("params are complex, but must be real. Keep real and imaginary parts as two leaves.")
    shapes = [
        jax.ShapeDtypeStruct(np.shape(leaf), jnp.result_type(leaf)) if _is_trainable(leaf) else None
        for leaf in leaves
    ]
    wide = any(shape is not None and shape.dtype == jnp.float64 for shape in shapes)
    layout = Layout(tree, tuple(shapes), jnp.dtype(jnp.float64 if wide else jnp.float32))
    if layout.size == 0:
        raise ValueError("params holds no floats, so there is nothing to train. Write 1.0 rather than 1.")
    return layout


def _flat_gradient(layout: Layout, grads: Any) -> Array:
    message = (
        "The gradient must have the structure and shapes of params. Pass None to have it formed for you."
    )
    try:
        leaves = layout.tree.flatten_up_to(grads)
    except ValueError as error:
        raise ValueError(message) from error
    for leaf, wanted in zip(leaves, layout.leaves, strict=True):
        if wanted is not None and not (is_number(leaf) and jnp.shape(leaf) == wanted.shape):
            raise ValueError(message)
    return layout.ravel(leaves)
