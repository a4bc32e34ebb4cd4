"""The public interface and the layering. Run this file to record additions to the interface."""

import dataclasses
import enum
import inspect
import re
import typing
from pathlib import Path

import jaxmajor as jm

SNAPSHOT = Path(__file__).with_name("public_api.txt")
LAYERS = [
    *("_types", "_messages", "_linalg", "_jax", "_display", "_inputs", "_manifolds", "solvers"),
    *(
        "_search",
        "criteria",
        "datasets",
        "_problems",
        "_studies",
        "_files",
        "_plots",
        "plot",
        "_cli",
    ),
]


def signature(function):
    parameters = inspect.signature(function).parameters.values()
    return inspect.Signature([p.replace(annotation=p.empty) for p in parameters])


def describe_class(cls, seen):
    if cls in seen or not cls.__module__.startswith("jaxmajor"):
        return
    seen.add(cls)
    fields = [f.name for f in dataclasses.fields(cls)] if dataclasses.is_dataclass(cls) else []
    inherited = {name for base in (int, tuple, dict, Warning, enum.IntEnum) for name in dir(base)}
    members = {*fields, *getattr(cls, "__annotations__", ()), *set(dir(cls)) - inherited}
    for name in sorted(name for name in members if not name.startswith("_")):
        member = getattr(cls, name, None)
        yield f"{cls.__name__}.{name}{signature(member) if inspect.isfunction(member) else ''}"
        yield from describe_type(typing.get_type_hints(cls).get(name), seen)


def describe_type(hint, seen):
    for part in typing.get_args(hint):
        yield from describe_type(part, seen)
    if inspect.isclass(hint):
        yield from describe_class(hint, seen)


def describe_module(module, seen):
    for name in module.__all__:
        member, path = getattr(module, name), f"{module.__name__}.{name}"
        if inspect.ismodule(member):
            yield from describe_module(member, seen)
        elif inspect.isclass(member):
            constructed = inspect.isfunction(member.__init__) and member is not jm.solvers.Solver
            constructed &= not issubclass(member, jm.Result | jm.Optimum | jm.solvers.Problem | int)
            yield f"{path}{signature(member) if constructed else ''}"
            yield from describe_class(member, seen)
        else:
            yield f"{path}{signature(member)}"
            yield from describe_type(inspect.signature(member).return_annotation, seen)


def interface():
    return sorted(set(describe_module(jm, set())))


def test_the_interface_is_the_recorded_one():
    assert interface() == SNAPSHOT.read_text().splitlines()


def test_help_shows_the_search_options():
    assert inspect.signature(jm.rotate).parameters["starts"].default == 100
    assert "max_steps: The most steps" in jm.minimize.__doc__


def test_imports_point_one_way():
    package = Path(jm.__file__).parent
    for level, layer in enumerate(LAYERS):
        for path in [*package.glob(f"{layer}/**/*.py"), *package.glob(f"{layer}.py")]:
            imported = re.findall(r"from jaxmajor(?:\.| import )(\w+)", path.read_text("utf-8"))
            assert not set(imported) & set(LAYERS[level + 1 :]), path


if __name__ == "__main__":
    SNAPSHOT.write_text("\n".join(interface()) + "\n")
