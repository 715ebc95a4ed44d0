"""Check a user's matrices and vectors, match them by their labels, and copy them."""

from __future__ import annotations

import math
from collections.abc import Callable, Hashable, Iterable
from contextlib import suppress
from typing import Any

import numpy as np
from pyomo.core.base.indexed_component import IndexedComponent
from pyomo.core.base.indexed_component_slice import IndexedComponent_slice
from pyomo.core.base.reference import Reference
from pyomo.core.expr.numeric_expr import NumericValue
from scipy import sparse

from pyomo_ulo.arrays import Floats
from pyomo_ulo.modeling.labels import (
    Labels,
    difference,
    is_default,
    order_of,
    ordered_keys,
    require_distinct,
)
from pyomo_ulo.problem.matrices import Matrix, compressed, is_dense
from pyomo_ulo.reading.batches import Batch
from pyomo_ulo.reading.vectors import Changeable


class ArrayInput:
    """The arguments of one call of ``affine`` or ``AffineConstraint``, which is ``caller``."""

    def __init__(self, caller: str, matrix: Any, variables: Any) -> None:
        self._caller = caller
        self._is_labelled = hasattr(matrix, "columns") and hasattr(matrix, "index")
        self._matrix = self._numeric(matrix)
        height, width = self._matrix.shape
        self.labels = Labels(range(height))
        if self._is_labelled and not is_default(matrix.index):
            self.labels = Labels(tuple(matrix.index.tolist()))
            require_distinct(self.labels.all, f"The rows of the DataFrame given to {caller} have")
        keys, self._variables, is_ordered = self._listed_variables(variables)
        matched = hasattr(matrix, "columns") and self._match_columns(matrix.columns, keys)
        if not (matched or is_ordered):
            raise ValueError(
                f"The variables given to {caller} are indexed by a set that has no order, so they "
                "cannot be matched to the columns by position. Pass a DataFrame whose columns are "
                "labelled by their indices, or list them in the order of the columns, as in "
                "[m.x[k] for k in names]."
            )
        if width != len(self._variables):
            turned = " Does it need transposing?" if height == len(self._variables) else ""
            raise ValueError(
                f"The matrix given to {caller} has shape {height, width}, but there are "
                f"{len(self._variables)} variables; it needs one column for each.{turned}"
            )
        self._require_finite()

    def batch(self, constants: Floats) -> Batch:
        matrix, variables = self._matrix, self._variables
        distinct = dict(zip(map(id, variables), variables, strict=True))
        if len(distinct) < len(variables):
            place = {key: k for k, key in enumerate(distinct)}
            merge = sparse.eye_array(len(distinct), format="csr")[[place[id(v)] for v in variables]]
            matrix = matrix @ merge
        if not is_dense(matrix):
            matrix.sum_duplicates()
            matrix.eliminate_zeros()
        batch = Batch.of_used(matrix, list(distinct.values()), constants)
        if is_dense(matrix) and batch.matrix is matrix:
            batch.matrix = np.array(matrix, order="C")
        return batch

    def vector(self, name: str, given: Any, absent: float) -> Changeable:
        """Return a number, or an expression of mutable Params, for each row.

        None stands for ``absent``, the only infinite value that is taken.
        """
        what, height = f"'{name}' of {self._caller}", len(self.labels)
        if isinstance(given, NumericValue) and not given.is_indexed():
            given = [given] * height
        elif hasattr(given, "items") and hasattr(given, "keys"):
            given = self._by_label(what, given)
        entries = np.asarray(_unmasked(given))
        if entries.shape not in ((), (height,)):
            raise ValueError(
                f"{what} has shape {entries.shape}; it must be one number, or one for each of "
                f"the {height} rows."
            )
        mutable: dict[int, Any] = {}
        if entries.dtype == object:
            entries = _without_params(what, entries, absent, mutable)
        values = np.broadcast_to(_floats(what, entries, self._row_name), height).copy()
        if (bad := np.flatnonzero(~np.isfinite(values) & (values != absent))).size:
            hint = f" Use None or {absent} for no bound." if absent else ""
            raise ValueError(f"{what} is {values[bad[0]]} in row {self.labels[bad[0]]!r}.{hint}")
        return Changeable(values, np.array(list(mutable), np.int64), list(mutable.values()))

    def _by_label(self, what: str, given: Any) -> Any:
        """Put a Series, a dictionary or an indexed Param in the order of the rows."""
        if hasattr(given, "columns"):
            return given
        is_series = hasattr(given, "to_numpy")
        if is_series and not self._is_labelled:
            return given.to_numpy()
        keys, is_ordered = (given.keys().tolist(), True) if is_series else ordered_keys(given)
        values = given.to_numpy() if is_series else _objects([given[key] for key in keys])
        if keys == list(self.labels):
            return values
        if (order := order_of(keys, self.labels)) is not None:
            return values[order]
        unlabelled = not self._is_labelled or (is_series and is_default(given.index))
        if unlabelled and is_ordered and len(keys) == len(self.labels):
            return values
        reason = " Its index has no order to go by." if unlabelled and not is_ordered else ""
        raise ValueError(
            f"{what} does not match the rows: {difference(keys, self.labels, 'entry', 'row')}."
            f"{reason} Give it the rows' labels, or pass a list in the order of the rows."
        )

    def _row_name(self, row: int | None = None) -> str:
        return "" if row is None else f" in row {self.labels[row]!r}"

    def _numeric(self, matrix: Any) -> Matrix:
        """Return a copy of a sparse matrix. A dense one is copied later, with its used columns."""
        what, axes = f"The matrix given to {self._caller}", getattr(matrix, "axes", None)

        def cell(*place: int) -> str:
            row, column = [axes[k].tolist()[at] for k, at in enumerate(place)] if axes else place
            return f" in row {row!r}, column {column!r}"

        if self._is_labelled:
            kinds = set(matrix.dtypes)
            if kinds and all(getattr(kind, "fill_value", None) == 0 for kind in kinds):
                matrix = matrix.sparse.to_coo()
            elif all(kind.kind in "biuf" for kind in kinds):
                matrix = matrix.to_numpy(dtype=float, na_value=np.nan)
        if not sparse.issparse(matrix):
            try:
                matrix = np.asarray(_unmasked(matrix))
            except ValueError:
                raise ValueError(f"{what} has rows of different lengths.") from None
        if matrix.ndim != 2:
            raise ValueError(
                f"{what} has shape {matrix.shape}; it must have two dimensions, with a column "
                "for each variable. Write a single row as [row]."
            )
        if not sparse.issparse(matrix):
            return _floats(what, matrix, cell)
        _floats(what, np.zeros(0, matrix.dtype), cell)
        return sparse.csr_array(matrix.astype(float, copy=False), copy=True)

    def _listed_variables(self, given: Any) -> tuple[list[Hashable] | None, list[Any], bool]:
        """Return the variables' keys, if they have any; the variables; and whether they are in a
        definite order."""
        if isinstance(given, IndexedComponent_slice):
            given = Reference(given)
        if isinstance(given, IndexedComponent) and not given.is_constructed():
            raise ValueError(
                f"{self._caller} was given '{given.name}', which is not constructed yet. In an "
                "abstract model, call it inside the rule of a Block."
            )
        keys, is_ordered = None, True
        if isinstance(given, NumericValue) and not given.is_indexed():
            variables = [given]
        elif isinstance(given, IndexedComponent):
            keys, is_ordered = ordered_keys(given)
            variables = list(map(given.__getitem__, keys))
        elif hasattr(given, "items"):
            pairs = list(given.items())
            keys, variables = [key for key, _ in pairs], [variable for _, variable in pairs]
        else:
            variables = list(given) if isinstance(given, Iterable) else [given]
        for item in dict(zip(map(type, variables), variables, strict=True)).values():
            if (
                not (isinstance(item, NumericValue) and item.is_variable_type())
                or item.is_indexed()
            ):
                raise TypeError(
                    f"{self._caller} takes an indexed Var or a sequence of single variables, but "
                    f"was given '{item}' of type {type(item).__name__}. Join several Vars as "
                    "[*m.x.values(), m.y]."
                )
        return keys, variables, is_ordered

    def _match_columns(self, columns: Any, keys: list[Hashable] | None) -> bool:
        """Put the variables in the order of the columns, and return True, if those name them."""
        variables, names = self._variables, list(columns)
        if keys is None and len({id(v.parent_component()) for v in variables}) == 1:
            keys = [v.index() for v in variables]
        order = None if keys is None else order_of(keys, names)
        if order is None:
            order = order_of([v.name for v in variables], names)
        if order is None:
            order = order_of([v.local_name for v in variables], names)
        if order is not None:
            self._variables = [variables[k] for k in order]
        elif not is_default(columns):
            expected = keys or [v.name for v in variables]
            raise ValueError(
                f"The columns of the DataFrame given to {self._caller} do not match the "
                f"variables: {difference(names, expected, 'column', 'variable')}. Label the "
                "columns by the variables' indices or names. Or list the variables in the order of "
                "the columns, and pass the DataFrame's .to_numpy()."
            )
        return order is not None

    def _require_finite(self) -> None:
        entries = self._matrix.ravel(order="K") if is_dense(self._matrix) else self._matrix.data
        with np.errstate(all="ignore"):
            if np.isfinite(np.vdot(entries, entries)):  # one quick pass, with no temporary array
                return
        matrix = compressed(self._matrix)
        if (bad := np.flatnonzero(~np.isfinite(matrix.data))).size:
            row = int(np.searchsorted(matrix.indptr, bad[0], side="right")) - 1
            raise ValueError(
                f"The matrix given to {self._caller} holds {matrix.data[bad[0]]} in row "
                f"{self.labels[row]!r}, for variable '{self._variables[matrix.indices[bad[0]]]}'. "
                "Every entry must be a finite number."
            )


def _without_params(what: str, entries: Any, absent: float, mutable: dict[int, Any]) -> Any:
    numbers = entries.ravel().tolist()
    for k, entry in enumerate(numbers):
        if entry is None:
            numbers[k] = absent
        elif isinstance(entry, NumericValue) and not entry.is_constant():
            if entry.is_potentially_variable():
                raise TypeError(
                    f"{what} holds '{entry}', which is not a number. Add its variables to "
                    "the others, with columns of their own in the matrix."
                )
            mutable[k], numbers[k] = entry, 0.0
    return np.array(numbers, object).reshape(entries.shape)


def _floats(what: str, array: Any, place: Callable[..., str]) -> Floats:
    """``place`` says in words where the entry with some indices is."""
    if array.dtype.kind in "biufO":
        with suppress(TypeError, ValueError):
            return np.asarray(array, float)
    for indices, entry in np.ndenumerate(array.astype(object)):
        try:
            float(math.nan if entry is None else entry)
        except (TypeError, ValueError):
            raise TypeError(
                f"{what} must hold real numbers, and holds '{entry}'{place(*indices)}."
            ) from None
    raise TypeError(f"{what} must hold real numbers, and holds entries of type {array.dtype}.")


def _unmasked(array: Any) -> Any:
    return np.ma.filled(array.astype(float), np.nan) if np.ma.isMaskedArray(array) else array


def _objects(items: list[Any]) -> Any:
    return np.fromiter(items, object, len(items))
