"""A user's Jacobian gives second derivatives without a copy of it for each parameter."""

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxlm
from tests.problems import large


@pytest.mark.parametrize("row_chunk", [None, 300])
def test_a_solve_and_its_derivative_hold_only_a_few_jacobians(row_chunk):
    problem = large.single_layer(600, 120)
    inputs, y = problem.args

    def first(y):
        sol = jaxlm.least_squares(
            problem.residual, problem.start, (inputs, y), jac=large.single_layer_jacobian, row_chunk=row_chunk
        )
        return sol.x[0], sol

    program = jax.jit(jax.grad(first, has_aux=True)).lower(y).compile()
    assert program.memory_analysis().temp_size_in_bytes < 30 * inputs.nbytes

    gradient, sol = program(y)
    values, jacobian = np.tanh(inputs @ sol.x), large.single_layer_jacobian(sol.x, inputs, y, np)
    hessian = jacobian.T @ (jacobian - (2 * values * (values - y))[:, None] * inputs)
    assert sol.success
    assert_allclose(gradient, np.linalg.solve(hessian, jacobian.T)[0], atol=1e-10)
