"""A memory saves work, and a wrong one costs only time."""

from dataclasses import replace

import numpy as np
import pytest
from support import close_to

from pyomo_ulo import ULO
from pyomo_ulo.bench import families, rivals
from pyomo_ulo.budget import Budget
from pyomo_ulo.search.memory import Memory
from pyomo_ulo.search.run import Run, Settings, Termination
from pyomo_ulo.search.tuned import tuned
from pyomo_ulo.solver.pipeline import read
from pyomo_ulo.threads import Threads

SIZE = 100, 400, 12


def searched(instance, memory):
    """Return the run, having held its value and each of its bounds to enumeration."""
    compiled, selection = read(instance.array_model(), ULO().config, Budget())
    run = Run(selection.oracle(compiled.problem, Budget()), Settings(), Budget())
    assert run.execute(lambda run: tuned(run, None, Threads(), memory)) is Termination.OPTIMAL
    minima = np.array(list(map(rivals.PlainLP(instance).piece, range(SIZE[0]))))
    assert run.upper_bound == close_to(minima.min())
    assert np.all(run.bounds <= minima + 1e-8)
    return run


@pytest.mark.parametrize("boxed", [True, False])
def test_a_search_with_the_memory_of_a_near_and_of_a_strange_problem(boxed):
    instance, memory = families.polytope(0, 0.5, boxed=boxed, size=SIZE), Memory()
    cold = searched(instance, memory)
    assert memory.warm_start.archive.records()
    warm = searched(replace(instance, row_upper=1.005 * instance.row_upper), memory)
    assert warm.lower_solves < cold.lower_solves
    assert warm.iterations < cold.iterations
    searched(replace(instance, row_upper=30 * instance.row_upper), memory)
    other = families.polytope(1, 0.5, boxed=boxed, size=SIZE)
    searched(replace(other, row_lower=-other.row_upper, row_upper=other.row_upper + np.inf), memory)
