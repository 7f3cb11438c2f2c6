"""The public surface of the vdnet that Python imports, as plain data.

`python tests/surface.py > tests/fixtures/surface-X.Y.Z.json` records a release. Never rewrite one.
"""

import dataclasses
import inspect
import json

import typer

import vdnet
from vdnet.cli import application


def _default(value):
    if value is inspect.Parameter.empty:
        return "required"
    plain = isinstance(value, str | int | float | tuple | None)
    return repr(value) if plain else "optional"


def _parameters(function):
    try:
        found = inspect.signature(function).parameters.values()
    except ValueError:
        return []
    return [
        [each.name, each.kind.name, _default(each.default)]
        for each in found
        if not each.name.startswith("_")
    ]


def _members(kind):
    members = dict.fromkeys(getattr(kind, "model_fields", ()))
    if dataclasses.is_dataclass(kind):
        members |= dict.fromkeys(field.name for field in dataclasses.fields(kind))
    for base in reversed(kind.__mro__):
        if base.__module__.startswith("vdnet"):
            members |= dict.fromkeys(vars(base))
    public = {}
    for name in sorted(members):
        if not name.startswith(("_", "model_")) or name in ("__len__", "__iter__"):
            member = getattr(kind, name, None)
            public[name] = _parameters(member) if inspect.isroutine(member) else None
    return public


def python_surface():
    """For each name or member, its parameters; None if it cannot be called."""
    surface = {}
    for name in vdnet.__all__:
        thing = getattr(vdnet, name)
        surface[name] = _parameters(thing) if callable(thing) else None
        if inspect.isclass(thing):
            surface |= {f"{name}.{member}": entry for member, entry in _members(thing).items()}
    return surface


def _option(option):
    return {"required": option.required, "flag": option.is_flag, "repeats": option.multiple}


def command_surface():
    """For each command, its arguments in order and its flags."""
    root = typer.main.get_command(application())
    return {
        name: {
            "arguments": [p.required for p in command.params if p.param_type_name == "argument"],
            "flags": {
                flag: _option(p) | {"default": repr(p.default)}
                for p in command.params
                if p.param_type_name == "option"
                for flag in p.opts + p.secondary_opts
            },
        }
        for name, command in {"": root, **root.commands}.items()
    }


if __name__ == "__main__":
    lines = [
        f" {json.dumps(part)}: {{\n"
        + ",\n".join(f"  {json.dumps(name)}: {json.dumps(entry)}" for name, entry in names.items())
        + "\n }"
        for part, names in (("python", python_surface()), ("commands", command_surface()))
    ]
    print("{\n" + ",\n".join(lines) + "\n}")
