"""Hold the random models of trees.py to brute force, with more constraints from a function.

python tests/withheld.py [COUNT [FIRST_SEED]]
"""

import sys
from collections import Counter

import numpy as np
from trees import Trees, check

from pyomo_ulo import AffineConstraint


class WithheldTrees(Trees):
    """Its last rows are linear, and known only to the reference and to ``separate``."""

    def __init__(self, seed):
        super().__init__(seed)
        self.lower, self.upper = np.maximum(self.lower, -9), np.minimum(self.upper, 9)
        self.matrix = self.numbers((8, self.width))
        self.limits = self.matrix @ self.centre + np.abs(self.numbers(8)) - 0.1
        self.listed, self.most = list(self.rows), 1 + seed % 3
        for row, limit in zip(self.matrix, self.limits, strict=True):
            self.rows.append((np.append(row, 0), -np.inf, limit))

    def model(self):
        every, self.rows = self.rows, self.listed
        model, self.rows = super().model(), every
        return model

    def separate(self, m):
        excess = self.matrix @ [x.value for x in m.x.values()] - self.limits
        if (broken := np.flatnonzero(excess > 1e-6)[: self.most]).size:
            yield AffineConstraint(self.matrix[broken], m.x, upper=self.limits[broken])


def check_withheld(seed, subsolvers=("auto",)):
    trees, method = WithheldTrees(seed), ("auto", "mixed_integer", "pieces")[seed // 3 % 3]
    subsolver = subsolvers[seed // 9 % len(subsolvers)]
    return check(seed, trees, separate=trees.separate, method=method, subsolver=subsolver)


if __name__ == "__main__":
    count, first = map(int, [*sys.argv[1:], *["1000", "0"][len(sys.argv) - 1 :]])
    tally = Counter()
    for seed in range(first, first + count):
        try:
            tally[check_withheld(seed, ("auto", "scip", "auto", "gurobi"))] += 1
        except Exception as error:
            tally["WRONG"] += 1
            print(f"seed {seed}: {type(error).__name__}: {error}", flush=True)
    print(dict(tally))
    sys.exit(tally["WRONG"] > 0)
