"""Many small fits under `jit(vmap(...))`, against C++, other JAX solvers and SciPy."""

from typing import NamedTuple

import jax
import numpy as np

from benchmarks import contenders, floor, measure, peers, report, tiny_solver
from benchmarks.report import figure, percent, table
from tests.problems import batches

OURS, DEFAULT, BOXED = "jaxlm", "jaxlm, default `ftol`", "jaxlm, idle bounds"
WIDE = "jaxlm, wide vectors"


class Result(NamedTuple):
    count: int
    microseconds: float  # per fit
    compile_seconds: float | None
    steps: float | None  # the mean
    accurate: float  # the share of fits
    successes: float  # the share of fits
    inaccurate_successes: int
    matched: bool

    @property
    def cold_seconds(self):
        return (self.compile_seconds or 0) + self.count * self.microseconds / 1e6


def our_entries(workload, brief):
    entries = {OURS: contenders.jaxlm_lm(workload, ftol=workload.ftol)}
    if not brief:
        entries[DEFAULT] = contenders.jaxlm_lm(workload)
        if jax.default_backend() == "cpu":
            entries[WIDE] = contenders.jaxlm_lm(
                workload, {"xla_cpu_prefer_vector_width": 512}, ftol=workload.ftol
            )
        if workload.bounds is None:
            far = np.full(workload.starts.shape[1], 1e6, workload.dtype)
            entries[BOXED] = contenders.jaxlm_lm(workload, ftol=workload.ftol, bounds=(-far, far))
    return entries


def compare(workload, options):
    """Return each contender's Result."""
    entries = our_entries(workload, options.brief) | peers.build(workload, options)
    answers, seconds = measure.race({name: entry.fit_all for name, entry in entries.items()})
    best = measure.lowest([workload.costs(answer.x) for answer in answers.values()])
    results = {}
    for name, entry in entries.items():
        answer = answers[name]
        accurate, success = peers.accurate(workload, answer.x, best), np.asarray(answer.success)
        # Only our own fits must also have reported success.
        share = np.mean(accurate & success if name.startswith(OURS) else accurate)
        results[name] = Result(
            count=entry.count,
            microseconds=1e6 * seconds[name] / entry.count,
            compile_seconds=entry.compile_seconds,
            steps=None if answer.steps is None else np.asarray(answer.steps).mean(),
            accurate=share,
            successes=success.mean(),
            inaccurate_successes=int(np.sum(success & ~accurate)),
            matched=share >= peers.required_share(workload),
        )
    return results


def multiple(results, name):
    """Return a contender's time over ours, or None unless both ran at matched accuracy."""
    if name in results and results[name].matched and results[OURS].matched:
        return results[name].microseconds / results[OURS].microseconds
    return None


def summary(workloads, results):
    def cell(found, name):
        if name not in found:
            return None
        time, ratio = figure(found[name].microseconds), multiple(found, name)
        if not found[name].matched:
            return f"{time} (unmatched)"
        return time if name == OURS or ratio is None else f"{time} ({figure(ratio, '×')})"

    names = [name for name in (OURS, *peers.BUILDERS) if any(name in found for found in results.values())]
    rows = [
        [w.name, f"{w.starts.shape[1]} × {w.data.shape[1]}, {w.dtype}"]
        + [figure(results[w.name][OURS].cold_seconds)]
        + [cell(results[w.name], name) for name in names]
        for w in workloads
    ]
    parts = ["jaxlm's first call on the whole batch; then µs per fit, with each peer's time over jaxlm's:"]
    parts.append(table(["workload", "parameters × residuals", "jaxlm cold, s", *names], rows, labels=2))
    for name in ("TinySolver", "TinySolver, loosest"):
        ratios = [multiple(results.get(workload, {}), name) for workload in tiny_solver.MODELS]
        if all(ratios):
            mean = figure(measure.geometric_mean(ratios))
            parts.append(f"jaxlm has {mean} times the rate of *{name}* (geometric mean of the four).")
    return "\n\n".join(parts)


def overheads(results, floors):
    rows = []
    for name, found in results.items():
        passes = found[OURS].steps + 1  # the first pass evaluates the start
        least = 1e6 * floors[name] * passes
        ratios = found[OURS].microseconds / least, *(multiple(found, each) for each in (DEFAULT, BOXED, WIDE))
        costs = 1e9 * floors[name], passes, least
        rows.append([name, *map(figure, costs), *(figure(ratio, "×") for ratio in ratios)])
    header = ["workload", "model and Jacobian, ns", "passes", "floor, µs", "jaxlm over floor"]
    return "jaxlm against its floor, and the time with other options over the time above:\n\n" + table(
        [*header, "default `ftol`", "idle bounds", "wide vectors"], rows
    )


def details(results):
    rows = [
        [workload, name, f"{r.count:,}", *map(figure, (r.microseconds, r.compile_seconds, r.steps))]
        + [percent(r.accurate), percent(r.successes)]
        for workload, found in results.items()
        for name, r in found.items()
    ]
    header = ["workload", "contender", "fits", "µs per fit", "compile, s", "steps", "accurate", "success"]
    parts = ["Every contender:", table(header, rows, labels=2)]
    if "hubble" in results:
        counts = (f"{name}: {r.inaccurate_successes} of {r.count:,}" for name, r in results["hubble"].items())
        parts.append(f"False successes on hubble, where the polish gains over 0.1%. {'; '.join(counts)}.")
    return "\n\n".join(parts)


def million():
    """Compare a million spots in one call with 32,768."""
    spots = batches.load("spots", 1_000_000)
    calls, memory, compiling = {}, {}, {}
    with jax.enable_x64(False):
        for count in (32768, len(spots)):
            arguments = jax.device_put((spots.starts[:count], spots.data[:count]))
            fits = jax.vmap(contenders.jaxlm_fit(spots, ftol=spots.ftol))
            program, compiling[count] = measure.compiled(fits, *arguments)
            calls[count] = lambda program=program, arguments=arguments: program(*arguments)
            memory[count] = program.memory_analysis()
        answers, seconds = measure.race(calls)
    rows = []
    for count, used in memory.items():
        sizes = used.argument_size_in_bytes + used.output_size_in_bytes, used.temp_size_in_bytes
        per_fit = seconds[count] / count
        rows.append(
            [f"{count:,}", figure(1e6 * per_fit), figure(per_fit / (seconds[32768] / 32768), "×")]
            + [figure(compiling[count]), percent(np.asarray(answers[count].success).mean())]
            + [figure(size / 1e6) for size in sizes]
        )
    header = ["fits", "µs per fit", "relative", "compile, s", "success"]
    header += ["inputs and outputs, MB", "temporaries, MB"]
    return "A million spots in one call:\n\n" + table(header, rows, labels=0)


def run(options):
    names = measure.chosen(options, (*batches.NAMES, "million"))
    workloads = [batches.load(name) for name in names if name != "million"]
    results, floors = {}, {}
    for workload in workloads:
        measure.notice(f"batches: {workload.name}")
        with jax.enable_x64(workload.dtype == np.float64):
            results[workload.name] = compare(workload, options)
            if not options.brief:
                floors[workload.name] = floor.seconds_per_pass(workload)

    parts = [summary(workloads, results)] if results else []
    if options.write:
        from benchmarks import chart

        image = f"images/{report.on_this_backend('benchmark')}.png"
        times = {
            w: {n: r.microseconds for n, r in found.items() if r.matched} for w, found in results.items()
        }
        chart.draw(times, report.DOCS / image)
        parts.insert(0, f"![Time per fit of each solver on each workload]({image})")
    if floors:
        parts.append(overheads(results, floors))
    if "million" in names and (options.only or not options.brief):
        parts.append(million())
    if results:
        parts.append(details(results))
    return "\n\n".join(parts)
