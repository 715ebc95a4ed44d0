"""What ``pyomo ulo inspect`` says of files that Pyomo refuses, and that its remedies work."""

import json
from pathlib import Path

import pytest
from support import ROOT, close_to, solve

from pyomo_ulo.reading.model_files import Files, load_model, read_configuration

MODEL = ROOT / "examples" / "tariffs.py"
DATA = MODEL.with_suffix(".dat").read_text(encoding="utf-8")
FRENCH = DATA.replace("night", '"soirée"')


def bill(data):
    return solve(load_model(MODEL, [data], None)).problem.upper_bound


@pytest.mark.parametrize(
    ("encoding", "cause"),
    [
        ("utf-8-sig", "it has a byte-order mark"),
        ("utf-16", "it is in UTF-16"),
        ("utf-16-le", "it is in UTF-16"),
        ("utf-16-be", "it is in UTF-16"),
        ("cp1252", "line 3 is not UTF-8"),
    ],
)
def test_encodings(tmp_path, encoding, cause):
    (data := tmp_path / "tariffs.dat").write_text(FRENCH, encoding=encoding)
    with pytest.raises(ValueError, match=f"{cause}. Save it as UTF-8 without a byte-order mark"):
        bill(data)
    data.write_text(FRENCH, encoding="utf-8")
    assert bill(data) == close_to(12.5)


@pytest.mark.parametrize(
    ("wrong", "cause", "right"),
    [
        ("soirée", r"'é' \(latin small letter e with acute\). Put the name in quotes", '"soirée"'),
        ("night\xa0", r"'\\xa0' \(no-break space\). Remove it", "night"),
        ("night\0", r"'\\x00' \(control\). Remove it", "night"),
    ],
)
def test_characters(tmp_path, wrong, cause, right):
    data, comment = tmp_path / "tariffs.dat", "# Prices in €\n"
    data.write_text(comment + DATA.replace("night", wrong), encoding="utf-8")
    with pytest.raises(ValueError, match=f"line 4 has the character {cause}"):
        bill(data)
    data.write_text(comment + DATA.replace("night", right), encoding="utf-8")
    assert bill(data) == close_to(12.5)


def test_an_ending_in_capitals(tmp_path):
    (data := tmp_path / "tariffs.DAT").write_text(DATA)
    with pytest.raises(ValueError, match=r"ending '\.DAT'\. A data file ends in \.dat, in lower"):
        bill(data)
    assert bill(data.rename(tmp_path / "renamed.dat")) == close_to(12.5)


def test_missing_data(tmp_path):
    with pytest.raises(ValueError, match="no data file was given for 'tariffs', 'periods', 'fee'"):
        load_model(MODEL, [], None)
    with pytest.raises(ValueError, match=r"There is no file '.*other\.dat'"):
        bill(tmp_path / "other.dat")
    first, second = tmp_path / "first.dat", tmp_path / "second.dat"
    for file, text in zip((first, second), DATA.partition("param price")[::2], strict=True):
        file.write_text(text if file is first else "param price" + text)
    with pytest.raises(ValueError, match=r"give nothing for 'price'\. Is a file missing"):
        bill(first)
    assert len(load_model(MODEL, [first, second], None).price) == 9
    first.write_text("")
    with pytest.raises(ValueError, match="give nothing for 'tariffs'"):
        bill(first)


def test_which_model(tmp_path):
    path = tmp_path / "two.py"
    path.write_text("from pyomo.environ import *\na, b = ConcreteModel('A'), ConcreteModel('B')")
    with pytest.raises(ValueError, match="choose one of a, b with --model-name"):
        load_model(path, [], None)
    assert load_model(path, [], "b").name == "B"
    (path := tmp_path / "low.py").write_text("import pyomo.kernel as k\nmodel = k.block()")
    with pytest.raises(ValueError, match=r"holds a pyomo\.kernel model"):
        load_model(path, [], None)


CONFIGURATION = {
    "model": {"filename": "prix_d'été.py"},
    "data": {"files": ["tariffs.dat"]},
    "solvers": [{"solver name": "ulo", "options": {"best": 2}}],
}


@pytest.mark.parametrize(
    ("name", "encoding", "cause"),
    [
        ("run.yaml", "utf-16", "it is in UTF-16"),
        ("run.yml", "utf-16-be", "it is in UTF-16"),
        ("run.yaml", "cp1252", "line 1 is not UTF-8"),
        ("run.json", "utf-8-sig", "it has a byte-order mark"),
    ],
)
def test_configurations(tmp_path, name, encoding, cause):
    text = json.dumps(CONFIGURATION, ensure_ascii=False)  # which is YAML too
    (path := tmp_path / name).write_text(text, encoding=encoding)
    with pytest.raises(ValueError, match=f"{cause}. Save it as UTF-8"):
        read_configuration(path)
    path.write_text(text, encoding="utf-8")
    files = read_configuration(path)
    assert files == Files(Path("prix_d'été.py"), [Path("tariffs.dat")], None, {"best": 2})


@pytest.mark.parametrize("text", ["", "- model", "model: tariffs.py"])
def test_other_yaml(tmp_path, text):
    (path := tmp_path / "run.yaml").write_text(text)
    with pytest.raises(ValueError, match="is no configuration"):
        read_configuration(path)


def test_model_files_that_python_refuses(tmp_path):
    (path := tmp_path / "wide.py").write_text(MODEL.read_text(), encoding="utf-16")
    with pytest.raises(ValueError, match=r"Python cannot read '.*wide\.py': it is in UTF-16"):
        load_model(path, [], None)
    path.write_text("model = (")
    with pytest.raises(ValueError, match="line 1"):
        load_model(path, [], None)
    with pytest.raises(ValueError, match="Name the model's file first"):
        load_model(MODEL.with_suffix(".dat"), [MODEL], None)
