"""The manual's code runs, and its tables match the product."""

import dataclasses
import re
import shlex
import shutil
import subprocess
import sys

import pytest
from support import ROOT, needs

from pyomo_ulo.solver.options import OPTIONS
from pyomo_ulo.solver.results import Details

PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]


def blocks(page, language):
    return re.findall(rf"```{language}\n(.*?)```", page.read_text(encoding="utf-8"), re.DOTALL)


def commands():
    """The manual's ``pyomo`` commands, but for full benchmarks."""
    for page in PAGES:
        for line in "".join(blocks(page, "sh")).splitlines():
            for command in line.split(" && "):
                if command.startswith("pyomo") and ("bench" not in command or "--quick" in command):
                    yield command


@needs("matplotlib")
@needs("distributed")
@pytest.mark.parametrize("page", [p for p in PAGES if blocks(p, "python")], ids=lambda p: p.name)
def test_python_blocks(page, tmp_path):
    script = "\n".join(blocks(page, "python"))
    (tmp_path / "page.py").write_text(script, encoding="utf-8")
    done = subprocess.run([sys.executable, "page.py"], cwd=tmp_path, capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
    for promised in re.findall(r"print\(.*\)  # (.*)", script):
        assert promised in done.stdout


@pytest.mark.parametrize("command", list(commands()))
def test_commands(command, tmp_path):
    shutil.copytree(ROOT / "examples", tmp_path / "examples")
    arguments = [sys.executable, "-m", "pyomo.scripting.pyomo_main", *shlex.split(command)[1:]]
    done = subprocess.run(arguments, cwd=tmp_path, capture_output=True, text=True)
    assert done.returncode == 0, done.stdout + done.stderr


def test_the_options_page_is_the_declared_options():
    text = (ROOT / "docs" / "options.md").read_text(encoding="utf-8")
    options, results = text.split("## Results")
    declared = [
        f"| `{name}` | `{default!r}` | {meaning} |"
        for name, (_, default, meaning) in OPTIONS.items()
    ]
    assert [line for line in options.splitlines() if line.startswith("| `")] == declared
    assert all(f"`{field.name}`" in results for field in dataclasses.fields(Details))


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links(page):
    targets = re.findall(r"\]\(([^)#]+)", page.read_text(encoding="utf-8"))
    assert [target for target in targets if not (page.parent / target).exists()] == []
