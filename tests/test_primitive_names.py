"""Each name by which jaxlm knows a primitive or a parameter is one that JAX uses. Nothing is compiled."""

import re
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax
from jax.experimental import io_callback
from jax.extend.core.primitives import closed_call_p
from jax.sharding import PartitionSpec as P

from jaxlm._jaxpr import names
from jaxlm._jaxpr.walk import equations, primitives_of
from jaxlm._numpy.translate import _CONTROL
from tests.eager.test_translation import BINARY, NO_DERIVATIVES, PLAIN, PROGRAMS, UNARY

OWN = {names.HOST_CALL, names.MODEL_CALL, names.RETYPE}
SHAPE = jax.ShapeDtypeStruct(PLAIN.shape, PLAIN.dtype)

reversed_only = jax.custom_vjp(lambda x: x)
reversed_only.defvjp(lambda x: (x, None), lambda _, cotangent: (cotangent,))
own_batching = jax.custom_batching.custom_vmap(lambda x: x)
own_batching.def_vmap(lambda size, mapped, x: (x, mapped[0]))


def varying(x):
    mesh = jax.make_mesh((1,), ("x",), (jax.sharding.AxisType.Auto,))
    return jax.shard_map(jnp.multiply, mesh=mesh, in_specs=(P("x"), P()), out_specs=P("x"))(x, x)


def pooled(x, blank, combine):
    return lax.reduce_window(x, blank, combine, (2,), (1,), "VALID").sum()


def placed(x):
    auto, explicit = (
        jax.NamedSharding(jax.make_mesh((1,), ("x",), (kind,)), P("x"))
        for kind in (jax.sharding.AxisType.Auto, jax.sharding.AxisType.Explicit)
    )
    return lax.with_sharding_constraint(x, auto), jax.sharding.reshard(x, explicit)


def closed_call(x):
    return closed_call_p.bind(x, **closed_call_p.get_bind_params({"call_jaxpr": jax.make_jaxpr(jnp.sin)(x)}))


EXAMPLES = [
    *(*UNARY, *PROGRAMS.values(), *NO_DERIVATIVES.values()),
    *(lambda x, f=f: f(x, x) for f in BINARY),
    *(jnp.fft.fft, lax.cumlogsumexp, reversed_only, own_batching, varying, closed_call),
    *(lax.optimization_barrier, lax.erf_inv, lax.bessel_i0e, lax.bessel_i1e),
    lambda x: (lax.igamma(x, x), lax.igammac(x, x), jnp.searchsorted(x, x), jnp.searchsorted(x, x, "right")),
    lambda x: jax.jvp(reversed_only, (x,), (x,)),
    lambda x: jnp.convolve(x, x),
    *(jax.grad(lambda x: pooled(x, -jnp.inf, lax.max)), lambda x: pooled(x, 0.0, lax.add), placed),
    lambda x: jax.scipy.linalg.solve_triangular(jnp.diag(x), x),
    lambda x: jax.random.fold_in(jax.random.key(0), 1),
    lambda x: jax.pure_callback(np.sin, SHAPE, x),
    lambda x: io_callback(np.sin, SHAPE, x),
    lambda x: jax.debug.callback(print, x),
    lambda x: jax.ffi.ffi_call("never_called", SHAPE)(x),
    lambda x: lax.platform_dependent(x, cpu=jnp.sin, default=jnp.cos),
]


@pytest.fixture(scope="module")
def found():
    """The parameters of each primitive in the examples."""
    jaxpr = jax.make_jaxpr(lambda x: [example(x) for example in EXAMPLES])(PLAIN)
    return {equation.primitive.name: set(equation.params) for equation in equations(jaxpr)}


def test_every_primitive_is_found(found):
    tables = [value for name, value in vars(names).items() if name.isupper() and name != "LAZY_RULES"]
    known = {name for table in tables for name in ([table] if isinstance(table, str) else table)}
    by_version = {names.POLYVAL, names.SEARCH_SORTED, *names.SORTING_COMPARISONS}
    assert (known | set(_CONTROL)) - OWN - set(found) - by_version == set()
    search = str(jax.make_jaxpr(jnp.searchsorted)(PLAIN, PLAIN))
    assert names.SEARCH_SORTED in search or found.keys() >= names.SORTING_COMPARISONS
    assert {names.POLYVAL, names.SCAN} & primitives_of(jax.make_jaxpr(jnp.polyval)(PLAIN, PLAIN))


def test_every_parameter_is_found(found):
    pairs = [*names.BODY_OF_CALL.items(), *names.ALONG_AN_AXIS.items()]
    pairs += [(primitive, name) for primitive, each in names.PARAMETERS.items() for name in each]
    assert [(primitive, name) for primitive, name in pairs if name not in found[primitive]] == []
    assert found[names.CUSTOM_JVP] | found[names.CUSTOM_VJP] >= names.LAZY_RULES


def test_the_walkers_read_no_name_that_is_not_listed():
    listed = {name for each in names.PARAMETERS.values() for name in each}
    listed |= {*names.BODY_OF_CALL.values(), "jvp"}  # The last is a host call's own.
    for path in Path(names.__file__).parent.glob("*.py"):
        source = path.read_text(encoding="utf-8")
        assert set(re.findall(r'params(?:\[|\.get\()"(\w+)"', source)) <= listed, path.name
        assert re.findall(r'\bname (?:==|!=|in|not in) [(\[{]?"\w+"', source) == [], path.name
