"""The package as a whole: what importing it does, and which way its imports point."""

import ast
import subprocess
import sys
from pathlib import Path

import jaxlm

# From the top down. A module may import from its own layer and from those below.
LAYERS = [
    "__init__ demo _stored _exported",
    "matlab _curve_fit",
    "models _uncertainty _multistart _batch _optax _stepwise",
    "_solve",
    "_solver methods",
    "_objective _step",
    "_arrays _caller _fit _flat _solution _box _status _tolerances _linalg _jaxpr _numpy _sparsity",
]


def test_importing_loads_no_optional_package_and_starts_no_back_end():
    program = """
import sys, jax
settings = dict(jax.config.values)
import jaxlm, jaxlm.matlab
assert not {"dask", "matplotlib", "optax", "xarray"} & set(sys.modules)
assert all(jax.config.values[name] == value for name, value in settings.items())
jax.config.update("jax_num_cpu_devices", 3)  # This raises once a back end has started.
assert len(jax.devices("cpu")) == 3
"""
    subprocess.run([sys.executable, "-c", program], check=True)


def test_imports_point_one_way():
    depth = {name: number for number, layer in enumerate(LAYERS) for name in layer.split()}
    root, outward = Path(jaxlm.__file__).parent, []
    for path in root.rglob("*.py"):
        own = path.relative_to(root).with_suffix("").parts[0]
        for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
            parts = (getattr(node, "module", None) or "").split(".")
            if parts[0] == "jaxlm" and len(parts) > 1 and depth[parts[1]] < depth[own]:
                outward.append(f"{path.relative_to(root)} imports {node.module}")
    assert outward == []
