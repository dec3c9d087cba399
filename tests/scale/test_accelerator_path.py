"""What an accelerator would run, forced on the CPU: wide pools that narrow, and hard fits along the lanes."""

import contextlib
import dataclasses
from unittest import mock

import jax
import numpy as np
import pytest

import jaxlm
from jaxlm._linalg import lanes
from jaxlm._solver import job
from jaxlm._solver.fast import FastStage
from jaxlm._solver.safeguarded import SafeguardedStage
from jaxlm._solver.stage import HARD_FITS
from tests.problems import batches

# The batch and the pools are this many times smaller than a million fits and their pools.
SHRINK = 256


@contextlib.contextmanager
def as_on_an_accelerator():
    """Give, for each kind of stage, a list of the busy lanes and the width of each of its passes."""
    passes = {FastStage: [], SafeguardedStage: []}

    def counted(kind, step):
        def counting_step(stage, lanes, record, state, begin):
            busy = (begin | (record.status == 0)).sum()
            jax.debug.callback(lambda busy: passes[kind].append((int(busy), begin.size)), busy)
            return step(stage, lanes, record, state, begin)

        return counting_step

    with contextlib.ExitStack() as stack:
        chooser = mock.Mock(platform_dependent=lambda cpu, default: default())
        stack.enter_context(mock.patch.object(job, "lax", chooser))
        stack.enter_context(mock.patch.object(lanes, "CPU_LANES", 1))
        for kind, budgets in zip(passes, (FastStage.budgets, [HARD_FITS]), strict=True):
            stack.enter_context(mock.patch.object(kind, "budgets", [b // SHRINK for b in budgets]))
            stack.enter_context(mock.patch.object(kind, "step", counted(kind, kind.step)))
        jax.clear_caches()
        stack.callback(jax.clear_caches)
        yield passes


@pytest.mark.parametrize("name", ["hubble", "ivim"])
def test_a_narrowing_pool_keeps_its_lanes_busy_and_ends_at_minima(name):
    workload = batches.load(name, 1_000_000 // SHRINK)

    def fit(x0, y):
        return jaxlm.least_squares(workload.residual, x0, (y,), bounds=workload.bounds, ftol=workload.ftol)

    with as_on_an_accelerator() as passes:
        sol = jax.device_get(jax.jit(jax.vmap(fit))(workload.starts, workload.data))
        jax.effects_barrier()
    fast, hard = map(np.array, passes.values())
    assert len(set(fast[:, 1])) == 2 and fast[:, 0].sum() > 0.7 * fast[:, 1].sum()
    # No pass of a fit is lost or repeated. Each stage begins a fit with one that is no step.
    assert len(workload) < fast[:, 0].sum() + hard[:, 0].sum() - sol.steps.sum() < 1.05 * len(workload)
    assert sol.success.mean() > 0.999
    slowest = np.argsort(-sol.steps * sol.success)[:300]
    picked = dataclasses.replace(workload, data=workload.data[slowest])
    assert np.all(picked.costs(sol.x[slowest]) <= 1.001 * picked.polished_costs(sol.x[slowest]))
