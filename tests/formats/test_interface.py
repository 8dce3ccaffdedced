"""What the first release offered to programs and scenarios is still there."""

import inspect
import pkgutil
import tomllib
from pathlib import Path

import pytest
import typer

from gridstep.cli.app import app
from gridstep.scenario.build import load_scenario
from gridstep.scenario.catalogue import SHIPPED_KINDS

FIRST = tomllib.loads(Path(__file__).with_name("first_interface.toml").read_text(encoding="utf-8"))
# A table of agents works out this default now, and comes to the same number.
WORKED_OUT = {"dc_opf": {"level_penalty:=25"}}


def test_exports_keep_their_attributes_and_arguments():
    for name, arguments in FIRST["exports"].items():
        holder, _, last = name.rpartition(".")
        owner = pkgutil.resolve_name(holder)
        annotated = {each for base in getattr(owner, "__mro__", ()) for each in inspect.get_annotations(base)}
        assert hasattr(owner, last) or last in annotated, name
        if former := arguments.split():
            now = inspect.signature(getattr(owner, last)).parameters
            positional = [key for key, each in now.items() if each.kind is each.POSITIONAL_OR_KEYWORD]
            assert all(old == new for old, new in zip(former, positional, strict=False)), name
            assert now.keys() >= set(former), name
            assert all(now[key].default is not inspect.Parameter.empty for key in now.keys() - set(former)), name


def test_commands_keep_their_arguments_and_flags():
    for name, words in FIRST["commands"].items():
        command = typer.main.get_command(app)
        for part in name.split():
            command = command.commands[part]
        arguments = [word for word in words.split() if not word.startswith("-")]
        assert [each.name for each in command.params if each.param_type_name == "argument"] == arguments, name
        flags = {flag for each in command.params for flag in (*each.opts, *each.secondary_opts)}
        assert set(words.split()) - set(arguments) <= flags, name


def test_kinds_keep_their_fields_with_units_and_defaults():
    for kind, words in FIRST["kinds"].items():
        now = set()
        for name, field in pkgutil.resolve_name(SHIPPED_KINDS[kind]).fields.items():
            now.add(word := f"{name}:{field.unit.replace(' ', '·')}")
            if isinstance(field.default, int | float):
                now.add(f"{word}={float(field.default):g}")
        assert set(words.split()) - now == WORKED_OUT.get(kind, set()), kind


@pytest.mark.parametrize("scenario", FIRST["signals"])
def test_signals_keep_their_names_and_units(scenario):
    now = {f"{name}:{each.unit.replace(' ', '·')}" for name, each in load_scenario(scenario).assembly.signals.items()}
    former = {f"{owner}.{word}" for owner, words in FIRST["signals"][scenario].items() for word in words.split()}
    assert not former - now
