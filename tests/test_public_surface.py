"""The names, signatures, fields and status values that programs may rely on, pinned in a text file.

A line may be added there. Changing or removing one breaks somebody's program.
"""

import dataclasses
import enum
import inspect
import pkgutil
from pathlib import Path

import jaxlm
import jaxlm.matlab

PINNED = Path(__file__).with_name("public_surface.txt")
MODULES = jaxlm, jaxlm.methods, jaxlm.matlab, jaxlm.models


def signature(function):
    parameters = [
        parameter.replace(
            annotation=parameter.empty,
            default=parameter.default.__name__
            if callable(parameter.default) and parameter.default is not parameter.empty
            else parameter.default,
        )
        for parameter in inspect.signature(function).parameters.values()
    ]
    return str(inspect.Signature(parameters))


def members(cls):
    if issubclass(cls, enum.Enum):
        return [f"{member.name} = {member.value}" for member in cls]
    names = {field.name for field in dataclasses.fields(cls)} if dataclasses.is_dataclass(cls) else set()
    names = sorted(name for name in names | set(dir(cls)) - set(dir(tuple)) if not name.startswith("_"))
    return [
        name + (signature(f) if inspect.isfunction(f := getattr(cls, name, None)) else "") for name in names
    ]


def surface():
    for module in MODULES:
        for name in sorted(module.__all__):
            value, path = getattr(module, name), f"{module.__name__}.{name}"
            is_built = module in (jaxlm.methods, jaxlm.models) and value is not jaxlm.models.Model
            if inspect.isfunction(value) or is_built:
                yield path + signature(value)
            elif inspect.isclass(value):
                yield from (f"{path}.{member}" for member in members(value))


def test_the_surface_is_as_pinned():
    assert list(surface()) == PINNED.read_text(encoding="utf-8").splitlines()


def test_all_else_is_private():
    for module in MODULES:
        public = {name for name in vars(module) if not name.startswith("_")}
        public |= {
            found.name for found in pkgutil.iter_modules(module.__path__) if not found.name.startswith("_")
        }
        assert public - set(module.__all__) <= {"demo", "matlab"}
