"""What ``pyomo ulo inspect``, ``bench`` and ``simulate`` do."""

from __future__ import annotations

import itertools
import json
import sys
from argparse import Namespace
from contextlib import closing
from importlib import import_module
from pathlib import Path

from tqdm import tqdm

from pyomo_ulo.bench.tables import markdown, write_csv
from pyomo_ulo.budget import Budget
from pyomo_ulo.reading.model_files import CONFIGURATIONS, Files, load_model, read_configuration
from pyomo_ulo.routes.job import Job
from pyomo_ulo.search.run import Settings
from pyomo_ulo.solver import pipeline
from pyomo_ulo.solver.casts import parse
from pyomo_ulo.solver.interface import ULO
from pyomo_ulo.study import charts, simulator
from pyomo_ulo.threads import Threads


def inspect(arguments: Namespace) -> None:
    files = Files(arguments.model, arguments.data, arguments.model_name)
    if arguments.model.suffix.lower() in CONFIGURATIONS:
        files = read_configuration(arguments.model)
    config = ULO(options=files.options, **parse(arguments.solver_options)).config
    model, budget = load_model(files.model, files.data, files.name), Budget()
    compiled, selection = pipeline.read(model, config, budget)
    with closing(Threads()) as threads:
        job = Job(compiled, selection, config, Settings(), budget, threads, lambda _: False)
        print(f"{files.model}:\n{pipeline.heading(job)}")


def bench(arguments: Namespace) -> None:
    folder = _folder(arguments.output)
    for suite in arguments.suites or ["published"]:
        print(f"\n## {suite}\n", flush=True)
        module, function = arguments.runners[suite].rsplit(".", 1)
        run = getattr(import_module(f"pyomo_ulo.bench.{module}"), function)
        rows, footer = run(Namespace(**vars(arguments), suite=suite))
        texts = (str(cell) for row in rows for cell in row.values())
        if suite != "protocol" and arguments.only and not any(arguments.only in t for t in texts):
            raise ValueError(f"No instance of '{suite}' has '{arguments.only}' in its name.")
        print(f"{markdown(rows)}\n\n{footer}" if rows else footer, flush=True)
        if rows and folder is not None:
            write_csv(rows, folder / f"{suite}.csv")


def simulate(arguments: Namespace) -> None:
    given = {
        name: list(itertools.chain(*values))
        for name in vars(simulator.Parameters())
        if (values := getattr(arguments, name))
    }
    swept = [name for name, values in given.items() if len(values) > 1]
    grid = [
        simulator.Parameters(**dict(zip(given, values, strict=True)))
        for values in itertools.product(*given.values())
    ]
    counts = {"instances": arguments.instances, "starts": arguments.starts, "seed": arguments.seed}
    folder = _folder(arguments.output)
    results = [simulator.simulate(each, **counts) for each in tqdm(grid, disable=None, leave=False)]
    shown = dict.fromkeys(
        [*swept, "theta_bar", "upsilon", "edge_density", "cost_ratio", "iterations", "active_union"]
    )
    rows = [{name: result[name] for name in shown} for result in results]
    print(
        json.dumps(results if swept else results[0], indent=2) if arguments.json else markdown(rows)
    )
    if folder is not None or swept:
        written = [(folder or Path()) / "simulation.csv"]
        write_csv(rows, written[0])
        if swept and charts.can_draw():
            written += charts.sweep_figures(results, swept, folder or Path())
        print(f"Wrote {', '.join(map(str, written))}.", file=sys.stderr)


def _folder(path: Path | None) -> Path | None:
    if path is not None:
        path.mkdir(parents=True, exist_ok=True)
    return path
