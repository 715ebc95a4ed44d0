"""A problem as sums of monomials, of which only the sizes are kept."""

from __future__ import annotations

import math
from collections import Counter
from typing import Any

import numpy as np

from pyomo_ulo.arrays import Floats, Indices
from pyomo_ulo.problem.algebra import Functions
from pyomo_ulo.problem.matrices import Matrix, compressed, entry_count, is_dense, rows_of
from pyomo_ulo.problem.presolve.intervals import entry_rows
from pyomo_ulo.problem.tape import Tape

#: Functions that bend where their argument is about 1.
_BENDING = {"exp", "sin", "cos", "tan", "sinh", "cosh", "tanh", "asin", "acos", "atan", "asinh"}

#: The logarithm of a monomial's coefficient and the powers of its columns; None for zero.
_Monomial = tuple[float, dict[int, float]] | None


class Monomials:
    """Gathers the monomials of functions, one block after another."""

    def __init__(self) -> None:
        self._blocks: list[tuple[Any, ...]] = []
        self._sum_count = self._term_count = 0

    def finish(self) -> tuple[Any, ...]:
        """Return each term's sum and the bits of its coefficient; and for each of the terms'
        factors its term, its column and its power."""
        blocks, self._blocks = self._blocks, []  # or they would double the memory
        return tuple(map(np.concatenate, zip(*blocks, strict=True)))

    def add(self, functions: Functions, constants: list[Floats], most_entries: int) -> None:
        """Add each function and its constants as a sum, and each of its residuals as another."""
        sums = self._new_sums(len(functions))
        self._add_matrix(sums, functions.matrix)
        for each in constants:
            self._add_constants(sums, each)
        if len(functions.offset):
            some = sample(functions.factor, most_entries)
            factor, owner = rows_of(functions.factor, some), functions.owner[some]
            residuals = self._new_sums(len(some))
            self._add_matrix(residuals, factor)
            self._add_constants(residuals, functions.offset[some])
            self._add_matrix(sums[owner], factor, np.where(functions.is_norm[owner], 1.0, 2.0))
        for k, tape in functions.tapes.items():
            self._add_tape(int(sums[k]), tape)

    def _new_sums(self, count: int) -> Indices:
        self._sum_count += count
        return np.arange(self._sum_count - count, self._sum_count)

    def _append(
        self, owner: Indices, bits: Floats, term: Indices, column: Indices, power: Floats
    ) -> None:
        self._blocks.append((owner, bits, self._term_count + term, column, power))
        self._term_count += len(owner)

    def _add_matrix(self, sums: Indices, matrix: Matrix, powers: Floats | None = None) -> None:
        matrix = compressed(matrix)
        kept = np.flatnonzero(matrix.data)
        row, column, values = entry_rows(matrix)[kept], matrix.indices[kept], matrix.data[kept]
        power = np.ones(len(row)) if powers is None else powers[row]
        self._append(sums[row], power * np.log2(np.abs(values)), np.arange(len(row)), column, power)

    def _add_constants(self, sums: Indices, values: Floats) -> None:
        kept = np.flatnonzero(np.isfinite(values) & (values != 0))
        self._append(sums[kept], np.log2(np.abs(values[kept])), kept[:0], kept[:0], np.zeros(0))

    def _add_tape(self, root: int, tape: Tape) -> None:
        """Each sum inside is a sum of its own, and stands for its term of the highest degree."""
        terms: list[tuple[int, float, dict[int, float]]] = []
        results: list[_Monomial] = [
            (math.log2(abs(step)), {}) if not isinstance(step, tuple) and step else None
            for step in tape.steps
        ]
        for k, variable in tape.columns.items():
            results[k] = 0.0, {variable: 1.0}

        def add_sum(owner: int, summands: list[_Monomial]) -> _Monomial:
            present = [summand for summand in summands if summand is not None]
            terms.extend((owner, *summand) for summand in present)
            return max(present, key=lambda each: sum(each[1].values()), default=None)

        for k, name, places in tape.operations():
            arguments, exponent = [results[i] for i in places], tape.steps[places[-1]]
            if name == "_add":
                last = k == len(tape.steps) - 1
                results[k] = add_sum(root if last else int(self._new_sums(1)[0]), arguments)
            elif name in ("mul", "truediv"):
                results[k] = _product(arguments, [1, 1 if name == "mul" else -1])
            elif name == "pow" and isinstance(exponent, float | int) and math.isfinite(exponent):
                results[k] = _product(arguments[:1], [exponent])
            elif name in ("neg", "abs", "sqrt"):
                results[k] = _product(arguments, [0.5 if name == "sqrt" else 1])
            else:
                results[k] = 0.0, {}
                if name in _BENDING or name == "pow":
                    add_sum(int(self._new_sums(1)[0]), [arguments[-1], results[k]])
        factors = [(t, *item) for t, term in enumerate(terms) for item in term[2].items()]
        term, column, power = np.reshape(factors, (-1, 3)).T
        owner, bits = np.reshape([each[:2] for each in terms], (-1, 2)).T
        self._append(owner.astype(int), bits, term.astype(int), column.astype(int), power)


def sample(matrix: Matrix, most_entries: int) -> Indices:
    """Return rows, evenly spread, that have about so many entries."""
    height, entries = matrix.shape[0], entry_count(matrix)
    if entries <= most_entries:
        return np.arange(height)
    rows = np.linspace(0, height - 1, 1 + int(height * most_entries / entries)).astype(np.int64)
    if is_dense(matrix):
        return rows
    # A column of a few rows, such as a slack, would be missed.
    place = np.full(matrix.shape[1], -1)
    place[matrix[rows].indices] = 0
    if (missed := place < 0).any():
        held = np.flatnonzero(missed[matrix.indices])
        place[matrix.indices[held]] = held
        others = np.searchsorted(matrix.indptr, place[missed & (place >= 0)], side="right") - 1
        rows = np.union1d(rows, others)
    return rows


def _product(factors: list[_Monomial], exponents: list[float]) -> _Monomial:
    bits, powers = 0.0, Counter[int]()
    for factor, exponent in zip(factors, exponents, strict=True):
        if factor is None:
            return None
        bits += exponent * factor[0]
        powers.update({column: exponent * power for column, power in factor[1].items()})
    return bits, {column: float(power) for column, power in powers.items() if power}
