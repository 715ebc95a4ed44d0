"""From a model to a compiled problem."""

from __future__ import annotations

from typing import Any

from pyomo_ulo.budget import Budget
from pyomo_ulo.problem.problem import Problem
from pyomo_ulo.reading.compiling.compiler import Compiled, compile_structure
from pyomo_ulo.reading.expressions.shapes import Shapes
from pyomo_ulo.reading.recognising.recogniser import recognise

#: A quadratic is dense with so many products for each of its variables.
_DENSE = 4


def read_model(
    model: Any,
    budget: Budget,
    *,
    products: bool = True,
    dense_products: bool = True,
    **options: Any,
) -> Compiled:
    """The options are those of ``recognise``.

    With ``products``, those that have a side with few values are stated as linear rows, but only
    if nothing nonconvex is then left and something was before. A convex quadratic is better left
    whole, and a solver that is needed for the rest has its own ways with them. So has one for
    a dense quadratic in integers, which is left to it without ``dense_products``.
    """
    shapes = Shapes()
    structure = recognise(model, shapes=shapes, budget=budget, **options)
    compiled = compile_structure(structure, shapes, budget)
    if not (products and _is_nonconvex(compiled.problem)):
        return compiled
    if not dense_products and _is_dense_in_integers(compiled.problem):
        return compiled
    shapes = Shapes(states_optional=True)
    structure = recognise(model, shapes=shapes, budget=budget, **options)
    if not structure.has_optional_atoms:
        return compiled
    convex = compile_structure(structure, shapes, budget)
    return compiled if _is_nonconvex(convex.problem) else convex


def _is_dense_in_integers(problem: Problem) -> bool:
    tapes = [*problem.parts.tapes.values(), *problem.rows.functions.tapes.values()]
    columns = list({column for tape in tapes for column in tape.columns.values()})
    if not (problem.is_polynomial and problem.integer[columns].all()):
        return False
    # The last step of a tape adds up its terms.
    return sum(len(tape.steps[-1][1]) for tape in tapes) >= _DENSE * len(columns)


def _is_nonconvex(problem: Problem) -> bool:
    """The concave side of ``loss == square`` does not count, as presolve may drop it."""
    squared = problem.rows.functions.owner.tolist() if problem.is_general else []
    convex = {-problem.sides[row] for row in squared if row in problem.sides}
    tapes = problem.rows.functions.tapes
    return bool(problem.parts.tapes) or any(problem.sides.get(row) not in convex for row in tapes)
