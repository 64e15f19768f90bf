"""List what programs can rely on: names, parameters, flags and settings."""

import argparse
import dataclasses
import importlib
import inspect

from daskcum import _config
from daskcum._cli.parser import make_parser

MODULES = ["daskcum", *(f"daskcum.{n}" for n in ("analysis", "combinatorics", "plot", "reference"))]
#: Members that Python adds to classes, which differ between its versions.
_AUTOMATIC = {"__init__", "__new__", "__getstate__", "__replace__", "__class_getitem__"}


def _parameters(name, function):
    for position, parameter in enumerate(inspect.signature(function).parameters.values()):
        place = parameter.kind.description
        if parameter.kind in (parameter.POSITIONAL_ONLY, parameter.POSITIONAL_OR_KEYWORD):
            place += f" {position}"
        if parameter.default is not parameter.empty:
            place += f", default {parameter.default!r}"
        elif parameter.kind not in (parameter.VAR_POSITIONAL, parameter.VAR_KEYWORD):
            place += ", required"
        yield f"{name}({parameter.name})", place


def _members(name, cls):
    fields = getattr(cls, "_fields", ())
    if fields:
        yield f"{name} fields", ", ".join(fields)  # a further one would break unpacking
    if dataclasses.is_dataclass(cls):
        fields = [field.name for field in dataclasses.fields(cls) if field.name[0] != "_"]
    yield from ((f"{name}.{field}", "attribute") for field in fields)
    for base in cls.__mro__:
        if base.__module__.startswith(("collections", "builtins")) and base is not object:
            yield f"{name} is a {base.__name__}", "yes"
    for member, value in inspect.getmembers(cls):
        ours = str(getattr(value, "__module__", "")).startswith("daskcum")
        special = ours and member.endswith("_") and member not in _AUTOMATIC
        if member in fields or (member[0] == "_" and not special):
            continue
        yield f"{name}.{member}", "method" if callable(value) else "attribute"
        if ours and callable(value) and member[0] != "_":
            yield from _parameters(f"{name}.{member}", value)


def _names():
    for module in map(importlib.import_module, MODULES):
        for member in module.__all__:
            name, value = f"{module.__name__}.{member}", getattr(module, member)
            yield name, "class" if inspect.isclass(value) else type(value).__name__
            if inspect.isclass(value):
                yield from _members(name, value)
            elif callable(value):
                yield from _parameters(name, value)


def _estimators():
    """List what the classes for scikit-learn add to its own, which vary with its version."""
    module = importlib.import_module("daskcum.sklearn")
    for member in module.__all__:
        name, cls = f"{module.__name__}.{member}", getattr(module, member)
        yield name, "class"
        yield from _parameters(name, cls)
        for method, value in inspect.getmembers(cls, inspect.isfunction):
            if method[0] != "_" and value.__module__ == module.__name__:
                yield f"{name}.{method}", "method"
                yield from _parameters(f"{name}.{method}", value)


def _flags(name, parser):
    positions = [action for action in parser._actions if not action.option_strings]
    for action in parser._actions:
        if isinstance(action, argparse._SubParsersAction):
            for command, subparser in action.choices.items():
                yield from _flags(f"{name} {command}", subparser)
            continue
        takes = {None: "one value", 0: "no value", "+": "values"}[action.nargs]
        default = "required" if action.required else f"default {action.default!r}"
        for flag in action.option_strings or [f"argument {positions.index(action)}"]:
            yield f"{name}({flag})", f"{takes}, {default}"
            yield from ((f"{name}({flag} {choice})", "choice") for choice in action.choices or ())


def surface():
    settings = {f"setting {name}": repr(value) for name, value in _config._DEFAULTS.items()}
    flags = _flags("$ daskcum", make_parser())
    return {**dict(_names()), **dict(_estimators()), **dict(flags), **settings}


def breaks(released, current):
    """List the differences that would stop a program written against `released`."""
    found = [
        f"{name}: was {was}; is {current.get(name, 'gone')}"
        for name, was in released.items()
        if current.get(name) != was
    ]
    owners = {name.partition("(")[0] for name in released}
    for name in current.keys() - released.keys():
        if current[name].endswith("required") and name.partition("(")[0] in owners:
            found.append(f"{name}: is new, and required")
    return found
