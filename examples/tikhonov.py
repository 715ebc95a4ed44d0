"""The paper's illustration: a regularised difference of maxima, least at u = -3/2."""

import pyomo.environ as pyo

from pyomo_ulo import minimum

first = [(1 / 4, -2), (-1 / 2, -1), (1 / 3, 0), (2, -2), (0, -1 / 4), (3, -4)]
second = [(3 / 2, 0), (1, 2), (-1, 1), (4, -1), (-2, 1), (0, 2)]

model = m = pyo.ConcreteModel()
m.six = pyo.RangeSet(6)
m.u = pyo.Var(bounds=(-5, 5))
m.eta = pyo.Var()
m.above = pyo.Constraint(m.six, rule=lambda m, j: first[j - 1][0] * m.u + first[j - 1][1] <= m.eta)
m.piece = pyo.Expression(m.six, rule=lambda m, i: -second[i - 1][0] * m.u - second[i - 1][1])
m.objective = pyo.Objective(expr=m.u**2 / 2 + m.eta + minimum(m.piece))

if __name__ == "__main__":
    pyo.SolverFactory("ulo").solve(m, algorithm="classic", start_piece=1, tee=True)
