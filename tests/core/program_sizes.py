"""Print the equations, kernels and reductions of a three-parameter decay's programs."""

import functools
import json

import jax
import jax.numpy as jnp
import numpy as np

import jaxlm
from jaxlm._jaxpr.walk import equations

T = np.linspace(0, 5, 50)


def fit(x0, y, bounds=None):
    return jaxlm.least_squares(lambda p: p[0] * jnp.exp(-p[1] * T) + p[2] - y, x0, bounds=bounds).x


def size(function, *batch):
    traced = jax.jit(function).trace(np.ones((*batch, 3)), np.ones((*batch, 50)))
    compiled = traced.lower().compile().as_text()
    return {
        "equations": len(list(equations(traced.jaxpr))),
        "kernels": compiled.count(" fusion("),
        "reductions": compiled.count(" reduce("),
    }


if __name__ == "__main__":
    with jax.enable_x64(True):
        bounded = functools.partial(fit, bounds=(0, 9))
        print(
            json.dumps({"one fit": size(fit), "bounded": size(bounded), "batch": size(jax.vmap(fit), 2048)})
        )
