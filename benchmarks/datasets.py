"""`batch` on ten million spots from a memory-mapped file: its memory, and its rate on one core and on two."""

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
ROUNDS = 2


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
    """Print the figures of this process, which must be pinned before JAX sizes its thread pools."""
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
        "rate": max(rate(data) for _ in range(ROUNDS)),
    }
    print(json.dumps(figures | {"background": rate(np.broadcast_to(np.float32("nan"), data.shape))}))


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
    count, figures = BRIEF_COUNT if options.brief else COUNT, {}
    environment = os.environ | {"JAX_ENABLE_COMPILATION_CACHE": "0"}
    with tempfile.TemporaryDirectory() as folder:
        write_files(folder, count)
        for cores in (1, 2)[: len(os.sched_getaffinity(0))]:
            command = [sys.executable, "-m", __name__, folder, str(cores)]
            figures[cores] = json.loads(subprocess.check_output(command, env=environment))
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
