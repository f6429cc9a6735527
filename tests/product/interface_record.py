"""Describes the public interface. A release records it with `python interface_record.py > interface.json`."""

import dataclasses
import inspect
import json
import typing
from enum import Enum
from importlib import import_module

import click

import parsolve
import parsolve.engine
from parsolve.cli import commands

NAMED_IN_THE_MANUAL = [
    "parsolve.hull:lp_as_membership",
    "parsolve.problems.tomography:phantom",
    "parsolve.problems.tomography:ray_matrix",
]
RETURNING_RESULTS = [
    "feasible_point",
    "least_squares",
    "minimize",
    "fit_mixture",
    "read_lp",
    "Hull.contains",
    "Hull.project",
]


def parameters(function):
    """[name, kind, default] for each parameter."""
    found = inspect.signature(function).parameters.values()
    return [[p.name, p.kind.name, "required" if p.default is p.empty else repr(p.default)] for p in found]


def members(kind):
    """The public attributes that parsolve gives a class, each with its parameters if it is a method."""
    if issubclass(kind, Enum):
        return {f"{member.name}={member.value}": None for member in kind}
    found = {field.name: None for field in dataclasses.fields(kind)} if dataclasses.is_dataclass(kind) else {}
    for base in kind.__mro__:
        for name in vars(base) if base.__module__.startswith("parsolve") else ():
            value = getattr(kind, name, None)
            found[name] = parameters(value) if inspect.isfunction(value) else None
    special = ("__call__", "__enter__", "__bool__", "__len__")
    return {name: value for name, value in found.items() if name in special or not name.startswith("_")}


def describe():
    """Every public name, with its parameters or None."""
    values = {f"{m.__name__}.{n}": getattr(m, n) for m in (parsolve, parsolve.engine) for n in m.__all__}
    for module, name in (entry.split(":") for entry in NAMED_IN_THE_MANUAL):
        values[f"{module}.{name}"] = getattr(import_module(module), name)
    record = {}
    for name, value in values.items():
        is_called = not (inspect.isclass(value) and issubclass(value, Exception | Enum))
        record[name] = parameters(value) if is_called and not inspect.isabstract(value) else None
        if inspect.isclass(value):
            record |= {f"{name}.{member}": found for member, found in members(value).items()}
    for path in RETURNING_RESULTS:
        function = parsolve
        for name in path.split("."):
            function = getattr(function, name)
        result = typing.get_type_hints(function)["return"]
        record |= {f"parsolve.{path}().{member}": found for member, found in members(result).items()}
    context = click.Context(commands)
    for name in commands.list_commands(context):
        given = commands.get_command(context, name).params
        arguments = [p for p in given if isinstance(p, click.Argument)]
        record[f"parsolve {name}"] = [
            [str(i), "POSITIONAL_ONLY", "required" if p.required else "None"] for i, p in enumerate(arguments)
        ]
        for option in (p for p in given if isinstance(p, click.Option)):
            takes = "" if option.is_flag else " VALUE" * option.nargs
            for flag in option.opts + option.secondary_opts:
                record[f"parsolve {name} {flag}{takes}"] = None
                for choice in getattr(option.type, "choices", ()):
                    record[f"parsolve {name} {flag} {choice}"] = None
    return record


if __name__ == "__main__":
    lines = (f"{json.dumps(name)}: {json.dumps(value)}" for name, value in sorted(describe().items()))
    print("{", ",\n".join(lines), "}", sep="\n")
