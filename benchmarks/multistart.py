"""`multistart`: its success and time against peers, how far its flag can be trusted, and how it scales."""

import contextlib
import functools
import itertools
import warnings

import jax
import jax.numpy as jnp
import numpy as np
import scipy.optimize

import jaxlm
from benchmarks import measure
from benchmarks.report import figure, table
from jaxlm._multistart.starts import drawing
from tests.problems import multimodal, nist
from tests.problems.starts import box_around

KEY = 0
ODE_STARTS = 64
SLOW_PEER_STARTS = 8
NIST_STARTS, NIST_KEYS = 64, 3
STARTS, DATA_SETS, RUNS = 32, 200, 100
# Differential evolution gets this many runs, or fewer once these seconds have passed.
PEER_RUNS, PEER_SECONDS = 20, 5
# On these it is slow and often right, so they have a second row, with this budget.
IN_ROUNDS, BUDGET = ("Griewank 5", "turned Rastrigin 4"), 512
# The ways to start whose flag is checked: a count with its options, or a number of given starts.
WAYS = {"32 drawn": (32, {}), "32 drawn, up to 256": (32, {"max_starts": 256}), "128 given": (128, None)}
# For programs that are not timed. Optimising them would take minutes.
UNOPTIMISED = {"xla_backend_optimization_level": 0}


def himmelblau(p):
    return [p[0] ** 2 + p[1] - 11, p[0] + p[1] ** 2 - 7]


def drawn_starts(count, bounds):
    """Return a Latin hypercube."""
    return np.asarray(drawing(count, bounds, jax.random.key(KEY), "auto", ()).starts().numbers[0])


def scaling(options):
    def search(count, key):
        return jaxlm.multistart(himmelblau, count, bounds=([-5, -5], [5, 5]), key=key)

    key, counts = jax.random.key(KEY), (10_000, 100_000)
    programs, compiling = {}, {}
    for count in counts:
        programs[count], compiling[count] = measure.compiled(functools.partial(search, count), key)
    found, seconds = measure.race({count: functools.partial(programs[count], key) for count in counts})
    analyses = {count: programs[count].memory_analysis() for count in counts}
    memory = {count: a.temp_size_in_bytes + a.output_size_in_bytes for count, a in analyses.items()}
    rows = [
        [f"{n:,}", np.count_nonzero(found[n].counts), figure(1e3 * seconds[n]), figure(memory[n] / 1e6)]
        + [figure(compiling[n])]
        for n in counts
    ]
    ratios = [figure(of[counts[1]] / of[counts[0]], "×") for of in (seconds, memory)]
    return table(
        ["Himmelblau, starts", "minima", "ms", "MB", "compile, s"], [*rows, ["ratio", None, *ratios, None]]
    )


def scipy_costs(residuals, starts, bounds, **options):
    """Yield the final cost from each start; infinity where SciPy refuses it."""
    for start in starts:
        cost = np.inf
        with warnings.catch_warnings(action="ignore"), contextlib.suppress(ValueError, np.linalg.LinAlgError):
            cost = scipy.optimize.least_squares(residuals, start, bounds=bounds, **options).cost
        yield cost


def ode(options):
    if not measure.installed("diffrax"):
        return ""
    from tests.problems import lotka_volterra as problem

    counts, starts = problem.counts(), drawn_starts(ODE_STARTS, problem.BOX)

    def residuals(rates):
        return jnp.ravel(problem.by_diffrax(rates) - counts)

    def ours(starts, key=None):
        # SciPy's defaults, so that both sides stop by like rules.
        found = jaxlm.multistart(residuals, starts, bounds=problem.BOX, key=key, ftol=1e-8, max_steps=400)
        return jnp.where(found.solutions.success, found.solutions.cost, jnp.inf)

    program, compile_seconds = measure.compiled(ours, starts)
    search = measure.compiled(functools.partial(ours, ODE_STARTS), key := jax.random.key(KEY))[0]
    calls = {"jaxlm, Diffrax": lambda: program(starts), "jaxlm, Diffrax, its own starts": lambda: search(key)}
    if measure.wanted(options, "scipy"):
        value, jacobian = (measure.compiled(f, starts[0])[0] for f in (residuals, jax.jacfwd(residuals)))
        calls["SciPy, the same Diffrax model and its Jacobian, compiled"] = lambda: list(
            scipy_costs(
                lambda p: np.asarray(value(p)), starts, problem.BOX, jac=lambda p: np.asarray(jacobian(p))
            )
        )
        calls["SciPy, odeint"] = lambda: list(
            scipy_costs(lambda p: np.ravel(problem.by_odeint(p) - counts), starts, problem.BOX)
        )
        calls[f"SciPy, solve_ivp, the first {SLOW_PEER_STARTS} starts"] = lambda: list(
            scipy_costs(
                lambda p: np.ravel(problem.by_solve_ivp(p) - counts), starts[:SLOW_PEER_STARTS], problem.BOX
            )
        )
    # Each takes seconds, so once is enough.
    runs = {name: measure.timed(call) for name, call in calls.items()}
    best = scipy.optimize.least_squares(
        lambda p: np.ravel(problem.by_odeint(p, 1e-10) - counts), problem.RATES
    )
    rows = [
        [
            name,
            figure(1e3 * seconds / len(costs)),
            figure(seconds / len(costs) / (runs["jaxlm, Diffrax"][1] / len(starts)), "×"),
            f"{np.min(costs):.5f}",
            int(np.sum(np.asarray(costs) <= 1.001 * best.cost)),
        ]
        for name, (costs, seconds) in runs.items()
    ]
    header = [f"Lotka-Volterra, {len(starts)} starts", "ms per start", "over jaxlm", "best cost", "found it"]
    note = (
        f"A fit from the true rates ends at {best.cost:.5f}. jaxlm compiles in {figure(compile_seconds)} s."
    )
    return f"{table(header, rows)}\n\n{note}"


def is_certified(cost, problem):
    """Six digits, or the rounding error of the residuals, which is larger for Lanczos1."""
    rounding = 4 * np.finfo(float).eps * np.linalg.norm(problem.args[1]) * problem.rss**0.5
    return 2 * cost <= problem.rss * (1 + 1e-6) + rounding


def from_a_box(options):
    if not nist.available():
        measure.notice("Skipping NIST: its files are not at hand.")
        return ""
    missed = {f"jaxlm, key {key}": [] for key in range(NIST_KEYS)}
    missed |= {"SciPy, a Latin hypercube": []} if measure.wanted(options, "scipy") else {}
    for problem in map(nist.load, nist.NAMES):
        box = box_around(problem.certified)
        for key, names in enumerate(missed.values()):
            if key < NIST_KEYS:
                best = jaxlm.multistart(
                    problem.residual, NIST_STARTS, problem.args, bounds=box, key=jax.random.key(key)
                ).best
                costs = [best.cost] if best.success else []
            else:
                tight = {"ftol": 1e-15, "xtol": 1e-15, "gtol": 1e-15, "x_scale": "jac", "args": problem.args}
                costs = scipy_costs(problem.numpy_residual, drawn_starts(NIST_STARTS, box), box, **tight)
            if not any(is_certified(cost, problem) for cost in costs):
                names.append(problem.name)
    rows = [[name, ", ".join(names), len(nist.NAMES) - len(names)] for name, names in missed.items()]
    return table([f"NIST, {NIST_STARTS} starts", "missed", f"certified cost, of {len(nist.NAMES)}"], rows, 2)


def tally(found, is_right):
    """Return how many results are right, how many are trusted, and how many of those are wrong."""
    right, trusted = is_right(found.best.cost) & np.asarray(found.best.success), np.asarray(found.trusted)
    return int(right.sum()), int(trusted.sum()), int(np.sum(trusted & ~right))


def sinusoids(options):
    rows = []
    for name in "two sinusoids", "two sines and cosines":
        mixture = multimodal.MIXTURES[name]
        (data, reference), bounds = mixture.data(DATA_SETS), mixture.bounds
        search = functools.partial(
            jaxlm.multistart, functools.partial(mixture.residuals, xp=jnp), bounds=bounds
        )
        ways = {
            "drawn": lambda y, search=search: search(STARTS, (y,), key=jax.random.key(KEY)),
            "given": lambda y, search=search, starts=drawn_starts(STARTS, bounds): search(starts, (y,)),  # noqa: B008
        }
        programs = {way: measure.compiled(jax.vmap(call), data) for way, call in ways.items()}
        found, seconds = measure.race({way: functools.partial(programs[way][0], data) for way in ways})
        is_right = functools.partial(multimodal.reaches, reference=reference)
        rows += [
            [name, way, *tally(found[way], is_right), figure(seconds[way]), figure(programs[way][1])]
            for way in ways
        ]
    header = [f"{DATA_SETS} data sets", f"{STARTS} starts", "lowest found", "trusted", "wrongly", "s"]
    return table([*header, "compile, s"], rows, 2)


def by_evolution(landscape):
    """Return the share of runs in which SciPy's defaults find the least value, their number, and the time."""
    values, seconds = [], 0.0
    while len(values) < PEER_RUNS and seconds < PEER_SECONDS:
        box = scipy.optimize.Bounds(*landscape.bounds)
        evolve = functools.partial(scipy.optimize.differential_evolution, args=(np,), rng=len(values))
        result, spent = measure.timed(functools.partial(evolve, landscape.value, box))
        values, seconds = [*values, result.fun], seconds + spent
    return landscape.is_least(values).mean(), len(values), seconds / len(values)


def evolution(options):
    rows, figures, keys = [], [], list(jax.random.split(jax.random.key(KEY), RUNS))
    for name, landscape in multimodal.LANDSCAPES.items():
        for budget in (None, BUDGET) if name in IN_ROUNDS else (None,):

            def search(key, landscape=landscape, budget=budget):
                options = {"solver": jaxlm.minimize, "bounds": landscape.bounds, "max_starts": budget}
                best = jaxlm.multistart(landscape.value, STARTS, (jnp,), key=key, **options).best
                return jnp.where(best.success, best.cost, jnp.inf)

            program = measure.compiled(search, keys[0])[0]
            values, seconds = zip(
                *(measure.timed(functools.partial(program, key)) for key in keys), strict=True
            )
            if budget is None:
                share, runs, peer_seconds = by_evolution(landscape)
            ours = landscape.is_least(values).mean(), np.mean(seconds)
            figures += [] if budget else [(ours[0], share, peer_seconds / ours[1])]
            rows.append(
                [name + f", up to {budget} starts" * bool(budget), f"{ours[0]:.0%}", figure(1e3 * ours[1])]
                + [f"{share:.0%} of {runs}", figure(1e3 * peer_seconds), figure(peer_seconds / ours[1], "×")]
            )
            measure.notice(str(rows[-1]))
    ours, theirs, ratios = zip(*figures, strict=True)
    mean = [f"{np.mean(ours):.0%}", None, f"{np.mean(theirs):.0%}", None]
    rows.append([f"mean, with {STARTS} starts", *mean, figure(measure.geometric_mean(ratios), "×")])
    header = [f"{STARTS} starts", f"found, of {RUNS}", "ms", "differential_evolution", "ms", "over jaxlm"]
    return table(header, rows)


def started(way, key, bounds):
    """Return the arguments of `multistart` for one of `WAYS`."""
    count, options = WAYS[way]
    if options is None:
        return {"starts": jax.random.uniform(key, (count, len(bounds[0])), float, *bounds), "bounds": bounds}
    return {"starts": count, "bounds": bounds, "key": key, **options}


def flag_table(title, ways, tallies):
    rows = [[name, *(" / ".join(map(str, each)) for each in row)] for name, row in tallies.items()]
    return table([f"{title}: right / trusted / wrongly, of {RUNS}", *ways], rows)


def calibration(options):
    tallies, keys = (
        {name: [] for name in multimodal.LANDSCAPES},
        jax.random.split(jax.random.key(KEY + 7), RUNS),
    )
    sizes = {len(landscape.lower) for landscape in multimodal.LANDSCAPES.values()}
    for way, size in itertools.product(WAYS, sizes):
        # All problems of one size share a program.
        alike = {name: each for name, each in multimodal.LANDSCAPES.items() if len(each.lower) == size}
        values = [functools.partial(each.value, xp=jnp) for each in alike.values()]

        def search(key, number, bounds, way=way, values=values):
            value = functools.partial(jax.lax.switch, number, values)
            return jaxlm.multistart(value, solver=jaxlm.minimize, **started(way, key, bounds))

        program = jax.jit(jax.vmap(search, (0, None, None)), compiler_options=UNOPTIMISED)
        for number, (name, landscape) in enumerate(alike.items()):
            tallies[name].append(tally(program(keys, number, landscape.bounds), landscape.is_least))
            measure.notice(f"{name}, {way}: {tallies[name][-1]}")
    return flag_table("scalars", WAYS, tallies)


def mixtures(options):
    tallies, keys = {}, jax.random.split(jax.random.key(KEY + 7), RUNS)
    ways = list(WAYS)[:2]  # From given starts most of these fits are hard, and would take many minutes.
    for name, way in itertools.product(("two sinusoids", "three sinusoids", "three peaks"), ways):
        mixture = multimodal.MIXTURES[name]
        data, reference = mixture.data(RUNS, seed=7)

        def search(key, y, way=way, mixture=mixture):
            return jaxlm.multistart(mixture.residuals, args=(y, jnp), **started(way, key, mixture.bounds))

        found = jax.jit(jax.vmap(search), compiler_options=UNOPTIMISED)(keys, data)
        tallies.setdefault(name, []).append(
            tally(found, functools.partial(multimodal.reaches, reference=reference))
        )
        measure.notice(f"{name}, {way}: {tallies[name][-1]}")
    return flag_table("fits", ways, tallies)


def wells(options):
    """Six Gaussian wells of random place, depth and width. The deepest often has a tiny basin."""

    def value(x, centres, depths, widths):
        return -jnp.sum(depths * jnp.exp(-jnp.sum((x - centres) ** 2, axis=1) / (2 * widths**2)))

    tallies, random = {}, np.random.default_rng(7)
    for size, way in itertools.product((2, 4, 6), WAYS):
        bounds = np.full(size, -5.0), np.full(size, 5.0)
        shapes = random.uniform(-4, 4, (RUNS, 6, size)), *random.uniform((1, 0.4), (3, 2), (6, RUNS, 2)).T
        search = functools.partial(jaxlm.multistart, value, solver=jaxlm.minimize)
        each, least = [], []
        for key, *args in zip(jax.random.split(jax.random.key(KEY + 7), RUNS), *shapes, strict=True):
            each.append(search(args=tuple(args), **started(way, key, bounds)))
            least.append(search(args[0], tuple(args), bounds=bounds).best.cost)
        found = jax.tree.map(lambda *leaves: np.stack(leaves), *each)
        tallies.setdefault(f"in {size} dimensions", []).append(
            tally(found, functools.partial(np.greater_equal, np.array(least) + 1e-6))
        )
        measure.notice(f"{size}, {way}: {tallies[f'in {size} dimensions'][-1]}")
    return flag_table("random wells", WAYS, tallies)


def run(options):
    parts = {"sinusoids": sinusoids, "evolution": evolution, "nist": from_a_box}
    parts |= {"calibration": calibration, "mixtures": mixtures, "wells": wells}
    parts |= {"scaling": scaling, "ode": ode}
    return "\n\n".join(filter(None, (parts[name](options) for name in measure.chosen(options, parts))))
