"""Each `linear_solver` on problems of middling size, where "auto" has a choice."""

from jax.flatten_util import ravel_pytree

from benchmarks.large import fitting, run_compiled, seconds
from benchmarks.report import figure, table
from tests.problems import large, structured


def run(options):
    problems = [
        *(("deconvolution", large.deconvolution(size)) for size in (100, 1000)),
        *(("dense layer, 4n rows", large.single_layer(4 * size, size)) for size in (100, 1000)),
        ("global fit", structured.global_decays(200)),
        ("errors in x", structured.shifted_decay(500)),
    ]
    rows = []
    for name, problem in problems:
        row = [name, ravel_pytree(problem.start)[0].size]
        for solver in ("auto", "dense", "cg"):
            _, sol, time = run_compiled(fitting(problem, linear_solver=solver), problem.start, *problem.args)
            row += [figure(1e3 * time.warm, " ms") if sol.success else "FAILED", seconds(time.cold)]
        rows.append(row)
    header = ["problem", "parameters", '`"auto"`', "cold", '`"dense"`', "cold", '`"cg"`', "cold"]
    return table(header, rows)
