"""Load a model from files by the rules of ``pyomo solve``, and say what is wrong with them."""

from __future__ import annotations

import io
import json
import re
import unicodedata
from codecs import BOM_UTF8, BOM_UTF16_BE, BOM_UTF16_LE
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import yaml
from pyomo.common.collections import Bunch
from pyomo.common.fileutils import import_file
from pyomo.common.log import LoggingIntercept
from pyomo.core import Model, Param, Set
from pyomo.core.kernel.block import IBlock
from pyomo.dataportal import DataPortal

CONFIGURATIONS = ".yaml", ".yml", ".json"
_RESAVE = "Save it as UTF-8 without a byte-order mark."
#: In a ``.dat`` file: a comment or a quoted name, which may hold anything; or, in the group, a
#: character that may stand nowhere else.
_FOREIGN = re.compile(r"""#.*|/\*[\s\S]*?\*/|"[^"]*"|'[^']*'|([^\t\n\r -~])""")


@dataclass
class Files:
    """What a run of ``pyomo solve`` is made of."""

    model: Path
    data: list[Path]
    #: The model's name in its file.
    name: str | None
    options: Any = field(default_factory=dict)


def read_configuration(path: Path) -> Files:
    """Pyomo reads these before any solver is asked, and meets a fault with a bare traceback."""
    _require(path)
    if path.suffix not in CONFIGURATIONS:
        raise ValueError(f"Pyomo cannot read '{path}': its ending must be in lower case.")
    try:
        text = path.read_text(encoding="utf-8")
        content = json.loads(text) if path.suffix == ".json" else yaml.safe_load(text)
    except (ValueError, yaml.YAMLError) as error:
        raise ValueError(f"Pyomo cannot read '{path}': {_cause(path, error)}") from None
    try:
        model, data = content["model"], (content.get("data") or {}).get("files") or []
        options = (content.get("solvers") or [{}])[0].get("options")
        return Files(Path(model["filename"]), [*map(Path, data)], model.get("object name"), options)
    except (AttributeError, LookupError, TypeError):
        raise ValueError(
            f"'{path}' is no configuration of 'pyomo solve'. That has 'filename' under 'model', "
            "a list 'files' under 'data', and a list 'solvers'."
        ) from None


def load_model(path: Path, data: list[Path], name: str | None) -> Any:
    for file in (path, *data):
        _require(file)
    model = _model_in(path, name)
    if model.is_constructed():
        return model
    portal = DataPortal(model=model)
    for file in data:
        try:
            portal.load(filename=str(file))
        except Exception as error:  # its parser raises every kind
            raise ValueError(f"Pyomo cannot read '{file}': {_cause(file, error)}") from None
    # Pyomo would log the error at length before it raises it.
    with LoggingIntercept(io.StringIO(), "pyomo.core"):
        try:
            instance = model.create_instance(portal)
        except Exception as error:
            cause = f"The model cannot be built ({type(error).__name__}: {error})."
            raise ValueError(f"{cause} {_lack(path, data, _unnamed(model, portal))}") from None
    if not data and (empty := _empty(instance)):
        raise ValueError(_lack(path, data, empty))
    return instance


def _require(file: Path) -> None:
    if not file.is_file():
        raise ValueError(f"There is no file '{file}'.")


def _model_in(path: Path, name: str | None) -> Any:
    if path.suffix != ".py":
        raise ValueError(f"'{path}' is no Python file. Name the model's file first, then its data.")
    try:
        compile(path.read_bytes(), path, "exec")
    except (SyntaxError, ValueError) as error:
        cause = _wrong_encoding(path.read_bytes().removeprefix(BOM_UTF8)) or error
        raise ValueError(f"Python cannot read '{path}': {cause}") from None
    members = vars(import_file(str(path), clear_cache=True))
    if "pyomo_create_model" in members:
        return members["pyomo_create_model"](Bunch(), Bunch())
    models = {key: value for key, value in members.items() if isinstance(value, Model)}
    if not models and any(isinstance(member, IBlock) for member in members.values()):
        raise ValueError(f"'{path}' holds a pyomo.kernel model, which ulo does not read.")
    if name is None and len(set(map(id, models.values()))) == 1:
        return next(iter(models.values()))
    if (model := models.get(name or "model")) is None:
        listed = f"choose one of {', '.join(models)} with --model-name" if models else "it has none"
        raise ValueError(f"No Pyomo model could be picked from '{path}': {listed}.")
    return model


def _cause(file: Path, error: Exception) -> str:
    """Say why Pyomo refused a file, where its own message does not."""
    if "Unknown file format" in str(error):
        return (
            f"it does not know the ending '{file.suffix}'. A data file ends in .dat, in lower case."
        )
    content = file.read_bytes()
    if isinstance(error, yaml.YAMLError):  # which reads past a byte-order mark
        content = content.removeprefix(BOM_UTF8)
    if cause := _wrong_encoding(content):
        return cause
    text = content.decode()
    for found in _FOREIGN.finditer(text) if file.suffix == ".dat" else ():
        if letter := found[1]:
            line, name = text.count("\n", 0, found.start()) + 1, unicodedata.name(letter, "control")
            remedy = (
                "Put the name in quotes" if letter.isalnum() else "Remove it, or quote the name"
            )
            return f"line {line} has the character {letter!r} ({name.lower()}). {remedy}."
    return str(error)


def _wrong_encoding(content: bytes) -> str | None:
    if content.startswith((BOM_UTF16_LE, BOM_UTF16_BE)) or b"\0" in content[:2]:
        return f"it is in UTF-16. {_RESAVE}"
    if content.startswith(BOM_UTF8):
        return f"it has a byte-order mark. {_RESAVE}"
    try:
        content.decode()
    except UnicodeDecodeError as undecoded:
        line = content.count(b"\n", 0, undecoded.start) + 1
        return f"line {line} is not UTF-8. {_RESAVE}"
    return None


def _unnamed(model: Any, portal: Any) -> list[str]:
    given = set(portal.keys()) if None in portal.namespaces() else set()
    return [c.name for c in model.component_objects((Set, Param)) if c.name not in given]


def _empty(instance: Any) -> list[str]:
    components = instance.component_objects((Set, Param))
    return [
        c.name
        for c in components
        if (c.ctype is Param or c.is_indexed() or c.isfinite()) and not len(c)
    ]


def _lack(path: Path, data: list[Path], names: list[str]) -> str:
    if not names:
        return ""
    listed = ", ".join(f"'{name}'" for name in names)
    if data:
        return f"The data files give nothing for {listed}. Is a file missing?"
    return (
        f"'{path}' holds an AbstractModel, and no data file was given for {listed}. "
        "Name the data file after the model file."
    )
