"""The peers' settings for each batch workload, and the rule of matched accuracy that chose them."""

import jax
import numpy as np

from benchmarks import contenders, measure, tiny_solver

BUILDERS = {
    "TinySolver": contenders.tiny_solver_loop,
    "TinySolver, loosest": contenders.tiny_solver_loop,
    "JAXopt": contenders.jaxopt_lm,
    "Optimistix": contenders.optimistix_lm,
    "SciPy": contenders.scipy_loop,
}

# The fastest variant of each peer at its loosest passing tolerance, from `python -m benchmarks.tune`.
# Plain "TinySolver" instead has a tolerance about as tight as the `ftol` that jaxlm is given.
SETTINGS = {
    "spots": {
        "TinySolver": {"tolerance": 0.5},
        "TinySolver, loosest": {"tolerance": 300.0},
        "JAXopt": {"tolerance": 0.001, "solver": "cholesky"},
        "Optimistix": {"tolerance": 0.3, "solver": "cholesky"},
        "SciPy": {"tolerance": 0.03},
    },
    "decay": {
        "TinySolver": {"tolerance": 1e-09},
        "TinySolver, loosest": {"tolerance": 1e-05},
        "JAXopt": {"tolerance": 0.01, "solver": "cholesky"},
        "Optimistix": {"tolerance": 0.001, "solver": "cholesky"},
        "SciPy": {"tolerance": 0.001},
    },
    "ivim": {"SciPy": {"tolerance": 0.003, "x_scale": "jac"}},
    "hubble": {"SciPy": {"tolerance": 0.0003, "x_scale": 1.0}},
    "enzyme": {
        "TinySolver": {"tolerance": 2e-05},
        "TinySolver, loosest": {"tolerance": 0.01},
        "JAXopt": {"tolerance": 0.003, "solver": "cg"},
        "Optimistix": {"tolerance": 0.003, "solver": "cholesky"},
        "SciPy": {"tolerance": 0.1},
    },
    "peaks": {
        "TinySolver": {"tolerance": 0.0002},
        "TinySolver, loosest": {"tolerance": 0.1},
        "JAXopt": {"tolerance": 0.003, "solver": "cholesky"},
        "Optimistix": {"tolerance": 0.03, "solver": "cholesky"},
        "SciPy": {"tolerance": 0.03},
    },
    "ringdown": {
        "JAXopt": {"tolerance": 0.003, "solver": "cholesky"},
        "Optimistix": {"tolerance": 0.03, "solver": "qr"},
        "SciPy": {"tolerance": 0.03},
    },
    "unmixing": {
        "JAXopt": {"tolerance": 0.1, "solver": "cholesky"},
        "Optimistix": {"tolerance": 0.01, "solver": "cholesky"},
        "SciPy": {"tolerance": 0.3},
    },
    "predators": {
        "JAXopt": {"tolerance": 0.01, "solver": "cholesky"},
        "Optimistix": {"tolerance": 0.003, "solver": "qr"},
        "SciPy": {"tolerance": 0.3},
    },
}


def required_share(workload):
    return 0.99 if workload.bounds else 0.995


def accurate(workload, x, best):
    """Return which of the first len(x) fits are at matched accuracy, given the best costs known."""
    costs = workload.costs(x)
    if workload.name == "hubble":
        # Blended sources have several minima, so each answer is judged by a polish of itself.
        return measure.within(costs, workload.polished_costs(x))
    return measure.within(costs, best, 1e-2 if workload.name == "ivim" else 1e-3)


def subset(workload, peer):
    """Return as many of the fits as give this peer's rate in a second or so."""
    if peer == "SciPy":
        return workload.first(1024 if workload.name in ("spots", "decay", "enzyme") else 256)
    if peer.startswith("TinySolver") or jax.default_backend() != "cpu":
        return workload
    return workload.first(np.clip(len(workload) // 16, 256, 2048))


def available(peer):
    return tiny_solver.library() is not None if peer == "TinySolver" else measure.installed(peer.lower())


def build(workload, options):
    """Return a dict of the peers that apply to this workload, are asked for and are installed."""
    built = {}
    for name, settings in SETTINGS[workload.name].items():
        peer = name.split(",")[0]
        if measure.wanted(options, peer) and available(peer):
            built[name] = BUILDERS[name](subset(workload, name), **settings)
    return built
