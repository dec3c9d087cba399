"""Choosing contenders, timing them and judging their accuracy."""

import importlib.util
import math
import multiprocessing
import os
import sys
import time
from concurrent.futures import ProcessPoolExecutor

import jax
import numpy as np

ROUNDS = 5
SHORTEST_SAMPLE = 0.01  # seconds; quicker calls are repeated
MAX_WORKERS = 16

_clock = time.perf_counter


def prepare(cpu_time=False):
    """Turn on 64-bit mode, and pay for starting the compiler so that no contender does."""
    global _clock
    _clock = time.process_time if cpu_time else time.perf_counter
    os.environ["XLA_PYTHON_CLIENT_PREALLOCATE"] = "false"  # Child processes need an accelerator's memory too.
    jax.config.update("jax_enable_x64", True)
    jax.config.update("jax_enable_compilation_cache", False)
    jax.jit(lambda a: jax.numpy.linalg.qr(a @ a))(np.eye(2))


def workers():
    """Return a process for each core, for work that is not timed. Compiling is most of it."""
    count = min(os.cpu_count() or 1, MAX_WORKERS)
    return ProcessPoolExecutor(count, multiprocessing.get_context("spawn"), initializer=prepare)


def notice(text):
    """Print progress or a warning, apart from the tables."""
    print(text, file=sys.stderr, flush=True)


def chosen(options, workloads):
    """Return those of `workloads` that the command line asks for."""
    if unknown := set(options.only or ()) - set(workloads):
        sys.exit(f"unknown {', '.join(sorted(unknown))}; choose from {', '.join(workloads)}")
    return [name for name in workloads if not options.only or name in options.only]


def wanted(options, peer):
    """Return whether the command line asks for this peer."""
    return options.peers is None or peer.lower() in options.peers


def installed(package):
    """Return whether a peer's package can be imported, with a notice if not."""
    if importlib.util.find_spec(package) is None:
        notice(f"Skipping {package}: it is not installed (pip install -e '.[bench]').")
        return False
    return True


def timed(call):
    """Return the result of `call()` and the seconds until it was ready."""
    begin = _clock()
    result = jax.block_until_ready(call())
    return result, _clock() - begin


def compiled(function, *arguments, compiler_options=None):
    """Return `jit(function)` compiled for these arguments, and the seconds to trace and compile it."""
    return timed(lambda: jax.jit(function).lower(*arguments).compile(compiler_options))


def race(calls):
    """Run a dict of calls in turn, five times after a warm-up; return their results and best seconds."""
    results, repeats = {}, {}
    for name, call in calls.items():
        results[name], seconds = timed(call)
        if seconds < SHORTEST_SAMPLE:
            seconds = timed(call)[1]
        repeats[name] = math.ceil(SHORTEST_SAMPLE / max(seconds, 1e-6))
    best = dict.fromkeys(calls, math.inf)
    for _ in range(ROUNDS):
        for name, call in calls.items():
            best[name] = min(best[name], *(timed(call)[1] for _ in range(repeats[name])))
    return results, best


def lowest(costs):
    """Return each fit's lowest cost. A shorter array holds the first fits only."""
    count = max(map(len, costs))
    return np.min([np.pad(c, (0, count - len(c)), constant_values=np.inf) for c in costs], axis=0)


def within(costs, best, margin=1e-3):
    """Return which of the first len(costs) fits are within a relative margin of the best cost."""
    return np.isfinite(costs) & (costs <= best[: len(costs)] * (1 + margin))


def loosest(tolerances, passes):
    """Return the largest tolerance for which `passes(tolerance)` holds, or None."""
    return next(filter(passes, sorted(tolerances, reverse=True)), None)


def geometric_mean(values):
    return float(np.exp(np.mean(np.log(list(values)))))
