"""The manual, held against the product."""

import re
import shlex
import tomllib
from pathlib import Path

import pytest
import typer

from gridstep.cli.app import app
from gridstep.scenario.document import shipped_names
from tests.support import ROOT, cli

PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").rglob("*.md"))]
FENCE = re.compile(r"^```(\w*)\n(.*?)^```$", re.MULTILINE | re.DOTALL)
each_page = pytest.mark.parametrize("page", PAGES, ids=lambda page: str(page.relative_to(ROOT)))


def commands(text):
    """The `gridstep` commands of the code blocks, less those that only show the syntax."""
    lines = [line for _, code in FENCE.findall(text) for line in code.replace("\\\n", " ").splitlines()]
    shown = [line for line in lines if line.startswith("gridstep ") and not re.search(r"\b(SCENARIO|DIR)\b", line)]
    return [shlex.split(line, comments=True)[1:] for line in shown]


def test_the_tutorial_works_as_written():
    text = (ROOT / "docs/tutorial.md").read_text(encoding="utf-8")
    for name, content in re.findall(r"as `([\w.]+)`:\n\n```\w+\n(.*?)^```$", text, re.MULTILINE | re.DOTALL):
        # Tests never judge wall-clock time.
        untimed = '\n[timing]\nmax_overruns = "100 %"\n' if name == "farm.toml" else ""
        Path(name).write_text(content + untimed, encoding="utf-8")
    demo, *steps = commands(text)
    assert demo == ["run", "mmc_21level", "--realtime"]  # tests/install runs it
    untimed_flags = {"baseline": ["--patience", "1 s"], "compare": ["--no-timing"]}
    steps = [[*arguments, "--no-timing"] if arguments == ["run", "pi.toml"] else arguments for arguments in steps]
    outputs = [cli(*arguments, *untimed_flags.get(arguments[0], ())).stdout for arguments in steps]
    assert re.search(r"south +382\.", outputs[1])
    assert Path("compare.xml").is_file()
    assert list(Path("firmware").glob("*/firmware.bin"))


@each_page
def test_commands_take_the_options_shown(page):
    for arguments in commands(page.read_text(encoding="utf-8")):
        command = typer.main.get_command(app)
        while hasattr(command, "commands"):
            command = command.commands[arguments.pop(0)]
        scenario = command.make_context("gridstep", arguments).params.get("scenario")
        assert not scenario or scenario.endswith(".toml") or scenario in shipped_names()


@each_page
def test_examples_parse_and_links_lead_somewhere(page):
    text = page.read_text(encoding="utf-8")
    for language, code in FENCE.findall(text):
        if language == "toml":
            assert tomllib.loads(code)
        elif language == "python":
            compile(code, str(page), "exec")
    for path, anchor in re.findall(r"\]\((?!http)([^)#]*)#?([^)]*)\)", FENCE.sub("", text)):
        target = page.parent / path if path else page
        assert target.exists(), path
        if anchor:
            headings = re.findall(r"^#+ (.*)", target.read_text(encoding="utf-8"), re.MULTILINE)
            assert anchor in [re.sub(r"[^\w -]", "", heading).lower().replace(" ", "-") for heading in headings]
