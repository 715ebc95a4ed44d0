"""Every use of a name that Pyomo keeps private, and may change in any release.

Where there is a public and slower way, it is taken once the private one stops working.
tests/test_pyomo_private.py has a test for each name.
"""

from __future__ import annotations

from collections.abc import Callable, Collection, Iterable, Sequence
from typing import Any

from pyomo.common.numeric_types import native_types
from pyomo.core import SymbolMap
from pyomo.core.base.PyomoModel import ModelSolution
from pyomo.core.expr.numeric_expr import MonomialTermExpression
from pyomo.opt import Solution

#: By the ``id`` of a variable or constraint: the component, and its values by name.
Entries = dict[int, tuple[Any, dict[str, float]]]


def _monomial_slots_work() -> bool:
    term = MonomialTermExpression(("factor", "item"))
    return (getattr(term, "_l_arg", None), getattr(term, "_r_arg", None)) == ("factor", "item")


MONOMIAL_SLOTS = _monomial_slots_work()


def split_monomials(terms: Iterable[Any]) -> tuple[list[Any], list[Any]]:
    """Return the factor and the variable of each monomial; of any other term, 1 and itself."""
    monomial = MonomialTermExpression
    if not MONOMIAL_SLOTS:
        pairs = [term.args if type(term) is monomial else (1.0, term) for term in terms]
        return [pair[0] for pair in pairs], [pair[1] for pair in pairs]
    factors, items = [], []
    for term in terms:
        if type(term) is monomial:
            factors.append(term._l_arg)
            items.append(term._r_arg)
        else:
            factors.append(1.0)
            items.append(term)
    return factors, items


def term_values(
    terms: Sequence[Any], known: Callable[[int], Any], evaluate: Callable[[Any], Any]
) -> list[Any]:
    """Return the values of the terms of a ``LinearExpression``. ``known`` gives some by id."""
    values = []
    for term in terms:
        factor = 1
        if type(term) is MonomialTermExpression and MONOMIAL_SLOTS:
            factor, term = term._l_arg, term._r_arg
        if (number := known(id(term))) is None:
            number = term if type(term) in native_types else evaluate(term)
        values.append((factor if type(factor) in native_types else evaluate(factor)) * number)
    return values


def apply_operation(node: Any, values: Sequence[Any]) -> Any:
    """Return Pyomo's own value of a node, given those of its arguments."""
    if (operation := getattr(node, "_apply_operation", None)) is not None:
        return operation(values)
    return node.create_node_with_local_data(tuple(values))()


class OwnOperation:
    """Lets an expression node compute its value by ``operate``."""

    __slots__ = ()

    def operate(self, values: Sequence[Any]) -> Any:
        raise NotImplementedError

    def _apply_operation(self, result: Sequence[Any]) -> Any:
        return self.operate(result)


class OwnText:
    """Lets an expression node write itself by ``text``."""

    __slots__ = ()

    def text(self, arguments: Sequence[str]) -> str:
        raise NotImplementedError

    def _to_string(self, values: Sequence[str], verbose: bool, smap: Any) -> str:
        return self.text(values)


def use_member_class(component_class: Any, member_class: type) -> None:
    """Ask that a kind of indexed component make its members of this class."""
    component_class._ComponentDataClass = member_class


def component_types(block: Any) -> Collection[type]:
    """Return the types of a block's own components, active or not."""
    kinds: Collection[type] | None = getattr(block, "_ctypes", None)
    return block.collect_ctypes(descend_into=False) if kinds is None else kinds


def complemented(condition: Any) -> tuple[Any, ...]:
    """Return the two sides of a ``Complementarity`` as they were written, if it has any."""
    return tuple(getattr(condition, "_args", ()))


def attach_symbols(results: Any, symbols: SymbolMap | None) -> None:
    """Tell ``model.solutions.load_from`` what the names in legacy results stand for.

    Without this it looks them up in the model.
    """
    vars(results).update(_smap=symbols, _smap_id=None)


def store_solution(
    solutions: Any, status: Any, gap: Any, variables: Entries, constraints: Entries
) -> None:
    """Make a solution the only one in ``model.solutions``, without naming its components."""
    stored = ModelSolution()
    solutions.clear(clear_symbol_maps=False)
    if isinstance(entries := getattr(stored, "_entry", None), dict) and "variable" in entries:
        stored.status, stored.gap = status, gap
        entries.update(variable=variables, constraint=constraints)
        solutions.solutions.append(stored)
    else:
        solution, symbols = Solution(), SymbolMap()
        solution.status, solution.gap = status, gap
        for given, section in ((variables, solution.variable), (constraints, solution.constraint)):
            for key, (component, values) in given.items():
                symbols.addSymbol(component, str(key))
                section[str(key)] = values
        solutions.add_symbol_map(symbols)
        solutions.add_solution(solution, id(symbols))
    solutions.index = 0
