"""All that users' programs may rely on. `python -m tests.released.surface` pins what is new."""

import dataclasses
import enum
import importlib
import inspect
import re
import typing
from pathlib import Path

import click
import pydantic

from ftm_engine import Venue
from ftm_engine._imports import load
from ftm_engine.sim import Scenario
from ftm_engine.trackers.registry import METHODS
from ftm_tools.cli import main as ftm
from ftmd.cli import main as ftmd
from ftmd.hub.server import _application

PINNED = Path(__file__).with_name("surface.txt")
DOCS = Path(__file__).parents[2] / "docs"
SETTINGS = [
    *(f"ftmd.node.config:{role}Config" for role in ("Bsta", "Csta", "Tag")),
    "ftmd.hub.config:HubConfig",
    "ftmd.cluster.config:WorkerConfig",
    "ftm_tools.campaign.definition:Campaign",
    "ftm_capture.backends.mock.script:Script",
]


def public_names():
    """(module, name) for the table of docs/library.md."""
    rows = re.findall(r"^\| `(ftm[\w.]*)` \| (.*?) \|", (DOCS / "library.md").read_text(), re.M)
    return [(module, name) for module, names in rows for name in re.findall(r"`(\w+)`", names)]


def current():
    """Each thing's words. One that ends in ! must be given, so none such may be added."""
    found = dict([*commands("ftm", ftm), *commands("ftmd", ftmd)])
    for route in _application(None).router.routes():
        found.setdefault(f"route {route.resource.canonical}", []).append(route.method)
    for name, method in METHODS.items():
        found[f"method {name}"] = [*method.trackers, *method.honours]
    classes = {path for method in METHODS.values() for path in method.trackers.values()}
    for module, name in [*public_names(), *sorted(path.split(":") for path in classes)]:
        found |= dict(python(f"{module}.{name}", getattr(importlib.import_module(module), name)))
    for model in [Venue, Scenario, *map(load, SETTINGS)]:
        found |= dict(settings(f"settings {model.__name__}", model))
    return found


def pinned():
    lines = (line.partition(" :") for line in PINNED.read_text().splitlines())
    return {thing: words.split() for thing, _, words in lines}


def breaks(old, new):
    for thing, words in old.items():
        if thing not in new:
            yield f"{thing} is gone"
            continue
        kept = {word.rstrip("!") for word in new[thing]}
        yield from (f"{thing} lost {word}" for word in words if word.rstrip("!") not in kept)
        demands = (word for word in new[thing] if word.endswith("!") and word not in words)
        yield from (f"{thing} now needs {word}" for word in demands)


def commands(name, command):
    context, words = click.Context(command), []
    for place, argument in enumerate(p for p in command.params if isinstance(p, click.Argument)):
        words.append(f"argument{place}" + "!" * argument.required)
    for option in (p for p in command.params if isinstance(p, click.Option)):
        words += [flag + "!" * option.required for flag in option.opts + option.secondary_opts]
        words += [f"{option.opts[-1]}={choice}" for choice in getattr(option.type, "choices", ())]
    yield name, words
    for sub in command.list_commands(context) if isinstance(command, click.Group) else ():
        yield from commands(f"{name} {sub}", command.get_command(context, sub))


def python(name, thing):
    if not inspect.isclass(thing):
        yield name, parameters(thing) if inspect.isfunction(thing) else []
    elif issubclass(thing, enum.Enum):
        yield name, [f".{member.name}={member.value}" for member in thing]
    else:
        ours = [base for base in thing.__mro__ if base.__module__.startswith("ftm")]
        members = {key: value for base in reversed(ours) for key, value in vars(base).items()}
        fields = (
            [f.name for f in dataclasses.fields(thing)] if dataclasses.is_dataclass(thing) else []
        )
        fields += [key for key, value in members.items() if isinstance(value, property)]
        fields += [field.name for field in getattr(thing, "fields_desc", ())]
        made = parameters(thing.__init__)[1:] if inspect.isfunction(members.get("__init__")) else []
        yield name, made + [f".{field}" for field in fields if not field.startswith("_")]
        for key, value in members.items():
            if inspect.isfunction(value) and not key.startswith("_"):
                yield f"{name}.{key}", parameters(value)[1:]


def parameters(function):
    words = []
    for place, p in enumerate(inspect.signature(function).parameters.values()):
        position = f"{place}:" if p.kind is p.POSITIONAL_OR_KEYWORD else ""
        needed = p.default is p.empty and p.kind not in (p.VAR_POSITIONAL, p.VAR_KEYWORD)
        words.append(position + p.name + "!" * needed)
    return words


def settings(name, model):
    fields = model.model_fields.items()
    yield name, [(field.alias or key) + "!" * field.is_required() for key, field in fields]
    for key, field in fields:
        kinds = [field.annotation]
        for kind in kinds:
            kinds += typing.get_args(kind)
            if inspect.isclass(kind) and issubclass(kind, pydantic.BaseModel) and kind is not Venue:
                yield from settings(f"{name}.{field.alias or key}", kind)


if __name__ == "__main__":
    now = current()
    if broken := list(breaks(pinned(), now) if PINNED.exists() else ()):
        raise SystemExit("\n".join(broken))
    PINNED.write_text("".join(" ".join([thing, ":", *now[thing]]) + "\n" for thing in sorted(now)))
