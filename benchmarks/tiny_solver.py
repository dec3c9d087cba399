"""Build and load the C++ driver of Ceres's TinySolver."""

import ctypes
import functools
import hashlib
import subprocess
from pathlib import Path

from benchmarks import measure, report

MODELS = "spots", "decay", "enzyme", "peaks"
SOURCE = Path(__file__).with_suffix(".cc")
BUILD = SOURCE.parents[1] / "build"
FLAGS = ["-O3", "-march=native", "-ffast-math", "-DNDEBUG", "-std=c++17", "-fPIC", "-I/usr/include/eigen3"]


@functools.cache
def library():
    """Return the driver, or None with a notice if it cannot be built here."""
    key = hashlib.sha256(f"{SOURCE.read_text()}{FLAGS}{report.processor()}".encode()).hexdigest()[:12]
    path = BUILD / f"tiny_solver-{key}.so"
    if not path.exists():
        BUILD.mkdir(exist_ok=True)
        objects = path.with_suffix(".o")
        # Linked without -ffast-math, which would change the rounding mode of the whole process on loading.
        try:
            for arguments in ([*FLAGS, "-c", SOURCE, "-o", objects], ["-shared", objects, "-o", path]):
                subprocess.run(["g++", *arguments], check=True, capture_output=True, text=True)
        except (OSError, subprocess.CalledProcessError) as error:
            reason = getattr(error, "stderr", error)
            measure.notice(f"Skipping TinySolver: it needs g++ and Debian's libceres-dev.\n{reason}")
            return None
    return ctypes.CDLL(str(path))
