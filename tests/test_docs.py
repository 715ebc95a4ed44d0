"""The manual's code runs, and its tables match the product."""

import dataclasses
import inspect
import json
import re
import shlex
import shutil

import forked
import pytest
from pyomo.scripting.pyomo_parser import get_parser
from support import ROOT, close_to, needs

import pyomo_ulo
from pyomo_ulo.cli import SUITES
from pyomo_ulo.solver.options import OPTIONS
from pyomo_ulo.solver.results import Details
from pyomo_ulo.study.grid import read_network

PAGES = [*sorted(ROOT.glob("*.md")), *sorted((ROOT / "docs").glob("*.md"))]


def blocks(page, language):
    return re.findall(rf"```{language}\n(.*?)```", page.read_text(encoding="utf-8"), re.DOTALL)


def commands():
    """Return the manual's ``pyomo`` commands, each once."""
    lines = (line for page in PAGES for line in "".join(blocks(page, "sh")).splitlines())
    listed = (command for line in lines for command in line.split(" && "))
    return list(dict.fromkeys(command for command in listed if command.startswith("pyomo")))


@needs("matplotlib")
@needs("distributed")
@needs("pyscipopt")
@pytest.mark.parametrize("page", [p for p in PAGES if blocks(p, "python")], ids=lambda p: p.name)
def test_python_blocks(page, tmp_path):
    script = "\n".join(blocks(page, "python"))
    assert "pyomo_ulo" in script  # the forked process has it imported, and a reader's has not
    (tmp_path / "page.py").write_text(script, encoding="utf-8")
    done = forked.python("page.py", cwd=tmp_path)
    assert done.returncode == 0, done.stderr
    for promised in re.findall(r"print\(.*\)  # (.*)", script):
        assert promised in done.stdout
    printed = [line.split() for line in done.stdout.splitlines()]
    for line in "".join(blocks(page, "output")).splitlines():
        # The lines of a log that end in a time differ from machine to machine.
        assert not line or re.search(r"\d\.\d\ds$", line) or line.split() in printed, line


@pytest.mark.parametrize("command", [c for c in commands() if "bench" not in c])
def test_commands(command, tmp_path):
    shutil.copytree(ROOT / "examples", tmp_path / "examples")
    done = forked.pyomo(*shlex.split(command)[1:], cwd=tmp_path)
    assert done.returncode == 0, done.stdout + done.stderr


@pytest.mark.parametrize("command", [c for c in commands() if "bench" in c])
def test_benchmark_commands_are_well_formed(command):
    """The suites themselves run in ``test_command_line`` and in ``bench/``."""
    assert get_parser().parse_args(shlex.split(command.replace("FOLDER", "."))[1:]).suites


def test_the_sample_configuration(tmp_path):
    shutil.copytree(ROOT / "examples", tmp_path / "examples")
    (sample,) = blocks(ROOT / "docs" / "command_line.md", "yaml")
    (tmp_path / "run.yaml").write_text(sample, encoding="utf-8")
    done = forked.pyomo("solve", "run.yaml", cwd=tmp_path)
    assert " ".join(done.stdout.split()).count("2 weekend 13.5 13.5 yes") == 1, done.stdout
    saved = json.loads((tmp_path / "tariffs.json").read_text())
    assert saved["Problem"][0]["Upper bound"] == close_to(12.5)


def test_the_reference_has_every_public_name_with_its_arguments():
    text = (ROOT / "docs" / "reference.md").read_text(encoding="utf-8")
    public = {name: getattr(pyomo_ulo, name) for name in pyomo_ulo.__all__}
    del public["__version__"], public["StructureError"]
    for name, member in (public | {"read_network": read_network}).items():
        function = member.__init__ if isinstance(member, type) else member
        parameters = inspect.signature(function).parameters.values()
        shown = [str(p.replace(annotation=p.empty)) for p in parameters if p.name != "self"]
        assert f"### `{name}({', '.join(shown)})`" in text


@pytest.mark.parametrize("command", ["inspect", "bench", "simulate"])
def test_the_command_line_page_has_the_flags_and_their_defaults(command, capsys):
    """The parameters of the paper's study are left to ``--help``."""
    text = (ROOT / "docs" / "command_line.md").read_text(encoding="utf-8")
    section = text.split(f"## `pyomo ulo {command}`")[1].split("\n## ")[0]
    with pytest.raises(SystemExit):
        get_parser().parse_args(["ulo", command, "--help"])
    shown = capsys.readouterr().out
    flags = set(
        re.findall(r"^  (--[a-z-]+)", shown.split("the suite 'protocol':")[0], re.MULTILINE)
    )
    documented = set(re.findall(r"`(--[a-z-]+)", section)) - {"--help"}
    assert documented == flags or (command == "simulate" and documented < flags)
    for flag, default in re.findall(r"`--([a-z]+)` .* \((\d+)\)\. \|", section):
        assert getattr(get_parser().parse_args(["ulo", command]), flag) == int(default)


def test_the_manual_names_every_suite_example_and_page():
    readme, tutorial, performance = (
        (ROOT / name).read_text(encoding="utf-8")
        for name in ("README.md", "docs/tutorial.md", "docs/performance.md")
    )
    assert [name for name in SUITES if not re.search(rf"[ `]{name}\b", performance)] == []
    assert [p.name for p in (ROOT / "examples").glob("*.py") if f"`{p.name}`" not in tutorial] == []
    assert [p.name for p in (ROOT / "docs").glob("*.md") if f"(docs/{p.name})" not in readme] == []


def test_the_readme_repeats_the_opening_table_of_the_performance_page():
    tables = [
        re.search(r"\| kind of model .*?\n\n", (ROOT / name).read_text(encoding="utf-8"), re.DOTALL)
        for name in ("README.md", "docs/performance.md")
    ]
    assert tables[0][0] == tables[1][0]


def test_the_options_page_is_the_declared_options():
    text = (ROOT / "docs" / "options.md").read_text(encoding="utf-8")
    options, results = text.split("## Results")
    declared = [
        f"| `{name}` | `{default!r}` | {meaning} |"
        for name, (_, default, meaning) in OPTIONS.items()
    ]
    assert [line for line in options.splitlines() if line.startswith("| `")] == declared
    assert all(f"`{field.name}`" in results for field in dataclasses.fields(Details))


def anchors(page):
    headings = re.findall(r"^#+ (.*)", page.read_text(encoding="utf-8"), re.MULTILINE)
    return {re.sub(r"[^\w -]", "", heading.lower()).replace(" ", "-") for heading in headings}


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links(page):
    links = re.findall(r"\]\((?!https:)([^)#]*)#?([^)]*)\)", page.read_text(encoding="utf-8"))
    for path, anchor in links:
        target = page.parent / path if path else page
        assert target.exists() and (not anchor or anchor in anchors(target)), (path, anchor)
