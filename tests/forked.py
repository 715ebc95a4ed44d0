"""Run a script or a ``pyomo`` command in a process of its own, without paying for the imports.

A new interpreter spends seconds on loading Pyomo, SciPy and the subsolvers. These processes are
forked from a server that has loaded them once, and has done nothing else.
"""

import multiprocessing
import os
import runpy
import subprocess
import sys
from importlib import import_module
from pathlib import Path
from tempfile import TemporaryDirectory

_LOADED = [
    "pytest",
    "pyomo.environ",
    "pyomo.scripting.pyomo_main",
    "pyomo_ulo.commands",
    "matplotlib.pyplot",
]
_PYOMO = "pyomo.scripting.pyomo_main"


def python(script, *, cwd):
    return _run([Path(cwd, script)], cwd)


def pyomo(*arguments, cwd, fresh=False):
    """A ``fresh`` interpreter knows the solver only through the package's entry point."""
    return _run(["-m", _PYOMO, *arguments], cwd, fresh=fresh)


def _run(arguments, cwd, *, fresh=False):
    arguments = list(map(str, arguments))
    if fresh or "forkserver" not in multiprocessing.get_all_start_methods():
        return subprocess.run([sys.executable, *arguments], cwd=cwd, capture_output=True, text=True)
    context = multiprocessing.get_context("forkserver")
    context.set_forkserver_preload(_LOADED)
    with TemporaryDirectory() as folder:
        files = Path(folder, "stdout"), Path(folder, "stderr")
        process = context.Process(target=_child, args=(arguments, cwd, files))
        process.start()
        process.join()
        texts = (file.read_text(encoding="utf-8") for file in files)
        return subprocess.CompletedProcess(arguments, process.exitcode, *texts)


def _child(arguments, cwd, files):
    for descriptor, file in enumerate(files, 1):
        os.dup2(os.open(file, os.O_WRONLY | os.O_CREAT), descriptor)
    os.chdir(cwd)
    multiprocessing.set_start_method(None, force=True)
    if arguments[0] == "-m":
        sys.argv = ["pyomo", *arguments[2:]]
        sys.exit(import_module(_PYOMO).main_console_script())
    sys.argv = arguments
    runpy.run_path(arguments[0], run_name="__main__")
