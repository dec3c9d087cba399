"""Time jaxlm against its peers, and print the tables of docs/benchmarks.md."""

import argparse
import importlib
import os
import subprocess
import sys

# A section is a module of this package whose `run(options)` returns Markdown, or None if it must skip.
# The value says whether its process is pinned to one core.
SECTIONS = {
    "batches": True,
    "single": True,
    "cold": True,
    "census": False,
    "guesses": False,
    "minimize": True,
    "errors": True,
    "learning": True,
    "training": True,
    "methods": False,
    "multistart": True,
    "large": True,
    "structure": True,
    "solvers": True,
    "datasets": False,
    "maps": False,
    "accelerator": False,
}
PEERS = ("tinysolver", "optimistix", "jaxopt", "scipy", "nlsq", "odrpack", "xarray", "astropy")


def parse(arguments):
    def names(text):
        return text.split(",")

    parser = argparse.ArgumentParser(prog="python -m benchmarks", description=__doc__)
    parser.add_argument("sections", nargs="*", help=f"any of {', '.join(SECTIONS)}; all by default")
    parser.add_argument("--only", type=names, metavar="A,B", help="these workloads of the one section named")
    parser.add_argument("--peers", type=names, metavar="A,B", help=f"any of {', '.join(PEERS)}; or none")
    parser.add_argument("--brief", action="store_true", help="only the main comparison of each section")
    parser.add_argument("--cpu-time", action="store_true", help="use processor time, for a busy machine")
    parser.add_argument("--write", action="store_true", help="rewrite the sections in docs/benchmarks.md")
    options = parser.parse_args(arguments)

    for given, known in ((options.sections, SECTIONS), (options.peers or (), (*PEERS, "none"))):
        if unknown := set(given) - set(known):
            parser.error(f"unknown {', '.join(sorted(unknown))}; choose from {', '.join(known)}")
    if options.only and len(options.sections) != 1:
        parser.error("--only needs exactly one section, as in: batches --only spots,decay")
    if options.write and (options.only or options.peers or options.brief or options.cpu_time):
        parser.error("--write records whole sections in wall time; leave out the other options")
    return options


def pin_to_one_core():
    """Call before importing JAX or NumPy, which size their thread pools by the cores allowed."""
    if hasattr(os, "sched_setaffinity"):
        os.sched_setaffinity(0, {max(os.sched_getaffinity(0))})
    else:
        print("This system cannot pin a process, so contenders may use several cores.", file=sys.stderr)


def run_section(name, options):
    if SECTIONS[name]:
        pin_to_one_core()
    from benchmarks import measure, report

    measure.prepare(options.cpu_time)
    text = importlib.import_module(f"benchmarks.{name}").run(options)
    if text is None:
        return
    text = f"{text}\n\n{report.provenance(name)}"
    print(f"\n## {name}\n\n{text}\n", flush=True)
    if options.write:
        report.write_block(name, text)


def main(arguments):
    options = parse(arguments)
    if len(options.sections) == 1:
        run_section(options.sections[0], options)
        return 0
    # A process for each section, so that none inherits another's threads or compiled code.
    flags = [argument for argument in arguments if argument not in SECTIONS]
    commands = [[sys.executable, "-m", "benchmarks", name, *flags] for name in options.sections or SECTIONS]
    return int(any([subprocess.call(command) for command in commands]))  # noqa: C419 (run them all)


if __name__ == "__main__":
    sys.exit(main(sys.argv[1:]))
