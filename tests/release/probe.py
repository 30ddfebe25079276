"""Describes the `rrnc_net` that this interpreter imports, as JSON. It runs under either build.

probe.py commands
probe.py names MODULE...        the public names, as MODULE:NAME or MODULE:CLASS.MEMBER
probe.py describe NAME...       what each is; those that are gone are left out
"""

import dis
import importlib
import inspect
import json
import pkgutil
import sys
from collections.abc import Mapping

import click

_PROTOCOLS = {"__aenter__", "__aexit__", "__aiter__", "__anext__", "__iter__", "__call__"}
_OPEN_PACKAGES = {"rrnc_net.lab.attacks"}  # whose submodules are public too


def commands():
    from rrnc_net.cli.main import rrnc

    context = click.Context(rrnc)
    found = {f"rrnc {n}": rrnc.get_command(context, n) for n in rrnc.list_commands(context)}
    return {name: parameters_of(command) for name, command in ({"rrnc": rrnc} | found).items()}


def parameters_of(command):
    described, position = {}, 0
    for parameter in command.params:
        spellings = [*parameter.opts, *parameter.secondary_opts]
        if isinstance(parameter, click.Argument):
            spellings = [f"argument {(position := position + 1)}"]
        facts = {
            "values": 0 if getattr(parameter, "is_flag", False) else parameter.nargs,
            "repeats": parameter.multiple,
            "required": parameter.required,
            "choices": list(getattr(parameter.type, "choices", [])),
        }
        described |= dict.fromkeys(spellings, facts)
    return described


def names(*modules):
    found = []
    for name in modules:
        module = importlib.import_module(name)
        for public in getattr(module, "__all__", None) or _defined_in(module):
            found.append(f"{name}:{public}")
            if inspect.isclass(value := getattr(module, public)):
                found += [f"{name}:{public}.{member}" for member in sorted(_members(value))]
        if name in _OPEN_PACKAGES:
            found += names(*(one.name for one in pkgutil.iter_modules(module.__path__, f"{name}.")))
    return found


def _defined_in(module):
    """What the module made itself, as against what it imported."""
    source = inspect.getsource(module)
    for name, value in vars(module).items():
        is_own = getattr(value, "__module__", None) == module.__name__
        if not name.startswith("_") and (is_own or f"\n{name} = " in source):
            yield name


def _members(cls):
    members = set()
    for base in cls.__mro__:
        if base.__module__.startswith("rrnc_net"):
            members |= {*vars(base), *inspect.get_annotations(base)}
            if inspect.isfunction(init := vars(base).get("__init__")):
                members |= {
                    i.argval for i in dis.get_instructions(init) if i.opname == "STORE_ATTR"
                }
    return {name for name in members if name in _PROTOCOLS or not name.startswith("_")}


def describe(*wanted):
    described = {}
    for name in wanted:
        module, _, path = name.partition(":")
        public, _, member = path.partition(".")
        try:
            value = getattr(importlib.import_module(module), public)
        except (ImportError, AttributeError):
            continue
        if not member:
            described[name] = facts_of(value)
        elif hasattr(value, member) or member in _members(value):
            attribute = getattr(value, member, None)
            is_method = inspect.isfunction(attribute) or inspect.ismethod(attribute)
            described[name] = facts_of(attribute) if is_method else {}
    return described


def facts_of(value):
    if isinstance(value, Mapping):
        return {"keys": list(map(str, value))}
    if not (inspect.isclass(value) or inspect.isroutine(value)):
        return {}
    facts = {"awaited": inspect.iscoroutinefunction(value)}
    if inspect.isclass(value):
        public = importlib.import_module("rrnc_net").__all__
        bases = (b for b in value.__mro__[1:] if b.__module__ == "builtins" or b.__name__ in public)
        facts["bases"] = [base.__name__ for base in bases]
    try:
        parameters = inspect.signature(value).parameters.values()
    except ValueError:  # a built-in constructor, as an exception's
        parameters = inspect.signature(lambda *args: None).parameters.values()
    return facts | {"parameters": [(p.name, p.kind, p.default is not p.empty) for p in parameters]}


if __name__ == "__main__":
    task = {"commands": commands, "names": names, "describe": describe}[sys.argv[1]]
    print(json.dumps(task(*sys.argv[2:])))
