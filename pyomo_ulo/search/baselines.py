"""The paper's two baselines. Neither has a lower bound until every piece is solved."""

from __future__ import annotations

from typing import Any

import numpy as np

from pyomo_ulo.search.classic import first_piece, phase_a
from pyomo_ulo.search.run import Run


def enumeration(run: Run[Any]) -> None:
    """Solve every piece over all rows, in order, beginning at the start piece."""
    run.working_rows = run.all_rows
    order = np.roll(np.arange(run.oracle.piece_count), -(run.settings.start_piece or 0))
    for piece in order[~run.settled[order]].tolist():
        run.begin_iteration()
        run.solve(piece, run.all_rows, upper=True)
        run.checkpoint()


def ram(run: Run[Any]) -> None:
    """Restarted alternating minimisation: phase (a), again and again from a random piece."""
    run.working_rows = run.all_rows
    piece = first_piece(run)
    while True:
        run.begin_iteration()
        phase_a(run, piece)
        if run.settled.all():
            return
        piece = int(run.random.choice(np.flatnonzero(~run.settled)))
