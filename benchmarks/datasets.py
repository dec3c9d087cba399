"""`batch` on ten million spots from a memory-mapped file: its memory, and its rate on one core and on two."""

import contextlib
import ctypes
import json
import os
import re
import subprocess
import sys
import tempfile
import threading
import time
from pathlib import Path

COUNT = 10_000_000
BRIEF_COUNT = 1_000_000
ROUNDS = 5


def private_bytes():
    """Return the process's resident memory, less the pages of files, which the system can drop."""
    return 1024 * int(re.search(r"RssAnon:\s*(\d+)", Path("/proc/self/status").read_text())[1])


def peak_during(call):
    """Return `call()`, and the most private memory that was seen while it ran."""
    samples, done = [private_bytes()], threading.Event()

    def watch():
        while not done.wait(0.005):
            samples.append(private_bytes())

    watcher = threading.Thread(target=watch)
    watcher.start()
    try:
        return call(), max(*samples, private_bytes())
    finally:
        done.set()
        watcher.join()


def measure_here(folder, cores):
    """Print the figures of this process, and then its rate for each line that it reads."""
    # Before JAX sizes its thread pools.
    os.sched_setaffinity(0, sorted(os.sched_getaffinity(0))[-int(cores) :])
    import jax
    import numpy as np

    import jaxlm
    from tests.problems import batches

    spots = batches.spots(1)
    starts, data = (np.load(f"{folder}/{name}.npy", mmap_mode="r") for name in ("starts", "data"))

    def fit(start, y):
        sol = jaxlm.least_squares(spots.residual, start, (y,), ftol=spots.ftol)
        return sol.x, sol.cost, sol.success

    def rate(data):
        begin = time.perf_counter()
        many(starts, data)
        return len(data) / (time.perf_counter() - begin)

    many = jaxlm.batch(fit, progress=False)
    jax.devices()
    before = private_bytes()
    begin = time.perf_counter()
    first_call = peak_during(lambda: many(starts[:BRIEF_COUNT], data[:BRIEF_COUNT]))[1] - before
    cold = time.perf_counter() - begin
    many(starts, data)  # Longer data may have longer chunks, which are compiled anew.
    # What the compiler freed would otherwise be reused, and hide the work's own memory.
    getattr(ctypes.CDLL(None), "malloc_trim", lambda _: None)(0)
    results, peak = peak_during(lambda: many(starts, data))
    figures = {
        "cold": cold,
        "compiling": first_call,
        "working": peak - before - sum(result.nbytes for result in results),
        "success": results[2].mean(),
        "background": rate(np.broadcast_to(np.float32("nan"), data.shape)),
    }
    print(json.dumps(figures), flush=True)
    for _ in sys.stdin:
        print(rate(data), flush=True)


def measure_in_turn(folder):
    """Return the figures for each number of cores. The processes take turns, since the machine drifts."""
    environment, figures, processes = os.environ | {"JAX_ENABLE_COMPILATION_CACHE": "0"}, {}, {}
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "text": True}
    with contextlib.ExitStack() as stack:
        for cores in (1, 2)[: len(os.sched_getaffinity(0))]:
            command = [sys.executable, "-m", __name__, folder, str(cores)]
            processes[cores] = stack.enter_context(subprocess.Popen(command, env=environment, **pipes))
            figures[cores] = json.loads(processes[cores].stdout.readline()) | {"rate": 0.0}
        for _ in range(ROUNDS):
            for cores, process in processes.items():
                print(file=process.stdin, flush=True)
                figures[cores]["rate"] = max(figures[cores]["rate"], float(process.stdout.readline()))
    return figures


def write_files(folder, count):
    import numpy as np

    from tests.problems import batches

    spots = batches.spots(100_000)
    for name, rows in (("starts", spots.starts), ("data", spots.data)):
        file = np.lib.format.open_memmap(f"{folder}/{name}.npy", "w+", rows.dtype, (count, rows.shape[1]))
        file.reshape(-1, *rows.shape)[:] = rows
        file.flush()


def run(options):
    from benchmarks import measure
    from benchmarks.report import figure, percent, table

    if sys.platform != "linux":
        measure.notice("Skipping batch: pinning cores and reading memory need Linux.")
        return ""
    count = BRIEF_COUNT if options.brief else COUNT
    with tempfile.TemporaryDirectory() as folder:
        write_files(folder, count)
        figures = measure_in_turn(folder)
    rows = [
        [
            cores,
            figure(each["cold"]),
            figure(each["rate"]),
            figure(each["rate"] / figures[1]["rate"], "×"),
            figure(each["working"] / 1e6),
            figure(each["compiling"] / 1e6),
            percent(each["success"]),
            figure(each["background"]),
        ]
        for cores, each in figures.items()
    ]
    header = [
        f"cores, {count:,} spots",
        "first million, cold, s",
        "fits/s",
        "over one core",
        "working, MB",
        "while compiling, MB",
        "success",
        "NaN rows/s",
    ]
    return table(header, rows)


if __name__ == "__main__":
    measure_here(*sys.argv[1:])
