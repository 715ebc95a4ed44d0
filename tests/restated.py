"""Small random models with known optima, each drawn in units of 1 and stated in random ones."""

import itertools
import math
from dataclasses import dataclass

import numpy as np
import pyomo.environ as pyo
from pyomo.gdp import Disjunction
from scipy.optimize import linprog
from support import linear_minimum, solve, status

from pyomo_ulo import maximum, minimum, norm

#: In the units in which a model was drawn.
VALUE_TOLERANCE, ROW_TOLERANCE = 5e-6, 2e-5
#: The share of the models whose variables are in other units; likewise rows, and costs.
RESTATED = 0.7


class Writer:
    """Writes a model. ``x`` holds expressions for the variables in their original units."""

    def __init__(self, rng, lower, upper, integer=False):
        self.rng, self.model = rng, pyo.ConcreteModel()
        width, (columns, self.rows, costs) = len(lower), rng.random(3) < RESTATED
        integer = np.broadcast_to(integer, width)
        powers = rng.uniform(-2, 6, width) if rng.random() < 0.7 else rng.uniform(-5, 6)
        units = np.where(integer, 1, 10.0 ** (powers * columns))
        self.cost = 10.0 ** (rng.uniform(-3, 9) * costs)
        self.model.x = pyo.Var(
            range(width),
            bounds=lambda _, j: (lower[j] * units[j], upper[j] * units[j]),
            domain=lambda _, j: pyo.Integers if integer[j] else pyo.Reals,
        )
        self.x = [self.model.x[j] * float(1 / units[j]) for j in range(width)]
        #: What rounding has left of a 0: in a bound of a variable that is in every sum.
        self.dust = 1e-14 * (rng.spawn(1)[0].random() < 0.1 and RESTATED > 0)
        self.model.rows = pyo.ConstraintList()
        self.model.spare = pyo.Var(bounds=(-self.dust, self.dust))
        self.written = []

    def dot(self, row):
        terms = [float(a) * x for a, x in zip(row, self.x, strict=False) if a]
        return sum(terms) if terms and not self.dust else sum(terms) + self.model.spare

    def relation(self, body, lower=-math.inf, upper=math.inf):
        factor = float(10.0 ** (self.rng.uniform(-6, 6) * self.rows))
        if lower == upper:
            return factor * body == factor * float(upper)
        if lower == -math.inf:
            return factor * body <= factor * float(upper)
        if upper == math.inf:
            return factor * body >= factor * float(lower)
        return pyo.inequality(factor * float(lower), factor * body, factor * float(upper))

    def add(self, body, lower=-math.inf, upper=math.inf):
        self.model.rows.add(self.relation(body, lower, upper))
        self.written.append((lower, body, upper))

    def finish(self, pieces, optimum, kind):
        self.objective = pieces[0] if len(pieces) == 1 else minimum(pieces)
        self.model.objective = pyo.Objective(expr=self.cost * self.objective)
        return Case(self, optimum, kind)


@dataclass
class Case:
    writer: Writer
    optimum: float
    kind: str

    def judge(self, **options):
        """Return the status, or "unsolved". Raise AssertionError if anything said is untrue."""
        writer, optimum = self.writer, self.optimum
        results = solve(writer.model, **({"threads": 1, "time_limit": 10} | options))
        ending, cost = status(results), writer.cost
        slack = VALUE_TOLERANCE * max(1, 1 / cost, abs(optimum)) if math.isfinite(optimum) else 0
        for record in [*results.ulo.history, results.problem]:
            bounds = record.lower_bound / cost, record.upper_bound / cost
            assert bounds[0] - slack <= optimum <= bounds[1] + slack, f"{ending} {bounds} {optimum}"
        if math.isfinite(bounds[1]):
            assert abs(pyo.value(writer.objective) - bounds[1]) <= slack + 1e-9 * abs(bounds[1])
            for lower, body, upper in writer.written:
                value = pyo.value(body)
                assert max(lower - value, value - upper) <= ROW_TOLERANCE or optimum == -math.inf
        if ending not in ("optimal", "infeasible", "unbounded"):
            return "unsolved"
        assert ending == {math.inf: "infeasible", -math.inf: "unbounded"}.get(optimum, "optimal")
        assert ending != "optimal" or bounds[1] - bounds[0] <= slack
        return ending


def planted(rng, squares=False, cones=False):
    """Each piece's minimiser is chosen first, then the rows, and then a cost for which the
    optimality conditions hold. Hessians are singular, and some multipliers are 0."""
    width, count = rng.integers(1, 6), rng.integers(1, 4)
    points = rng.normal(size=(count, width)) + rng.choice([0, 3]) * rng.normal(size=width)
    lower = np.where(rng.random(width) < 0.4, points.min(0) - rng.choice([0, 1], width), -np.inf)
    upper = np.where(rng.random(width) < 0.4, points.max(0) + rng.choice([0, 1], width), np.inf)
    fate = rng.choice(["optimal", "infeasible", "unbounded"], p=[0.8, 0.1, 0.1])
    w = Writer(rng, [*lower, 0], [*upper, math.inf if fate == "unbounded" else 0])
    drift = w.x.pop()
    if fate == "unbounded":  # the whole feasible set slides along a direction
        slide = rng.normal(size=width) * np.isinf(lower) * np.isinf(upper)
        w.x = [x - float(step) * drift for x, step in zip(w.x, slide, strict=True)]

    def sparse(*shape):
        return rng.normal(size=shape) * (rng.random(shape) < rng.choice([0.6, 1]))

    def residuals(factor, offset):
        return [w.dot(row) + float(shift) for row, shift in zip(factor, offset, strict=True)]

    pushes = rng.random((count, width)) * ((points == upper) * 1.0 - (points == lower))
    curved = rng.integers(1, 4) if cones else 0
    for k in range(rng.integers(0, 22) + curved):
        slope = sparse(width) * (k >= curved or rng.random() < 0.5)
        body, values, gradients = w.dot(slope), points @ slope, np.tile(slope, (count, 1))
        if k < curved:
            factor = sparse(rng.integers(1, width + 1), width)
            offset = rng.normal(size=len(factor)) * rng.integers(2)
            inner = points @ factor.T + offset
            length = np.linalg.norm(inner, axis=1)
            if rng.random() < 0.5 and length.all():
                body, values = body + norm(residuals(factor, offset)), values + length
                gradients += inner @ factor / length[:, None]
            else:
                body += sum(r**2 for r in residuals(factor, offset))
                values, gradients = values + length**2, gradients + 2 * inner @ factor
        tight = k < curved or rng.random() < 0.4
        equal = tight and k >= curved and count == 1 and rng.random() < 0.15
        limit = values.max() + (0 if tight else rng.uniform(0.05, 3))
        w.add(body, limit if equal else -math.inf, limit)
        if tight and rng.random() < 0.85:
            pushes[values.argmax()] += rng.uniform(0.1, 1) * gradients[values.argmax()]
    if fate == "infeasible":  # no feasible point lies further along the push
        w.add(w.dot(pushes[0]), lower=pushes[0] @ points[0] + rng.choice([0.01, 1]))
    pieces, minima = [], []
    for point, push in zip(points, pushes, strict=True):
        factor = sparse(rng.integers(1, width + 2) if squares else 0, width)
        offset, constant = rng.normal(size=len(factor)), rng.normal()
        inner = factor @ point + offset
        cost = -push - 2 * inner @ factor
        minima.append(cost @ point + inner @ inner + constant)
        curve = sum(r**2 for r in residuals(factor, offset))
        if squares and fate != "unbounded" and rng.random() < 0.5:  # multiplied out
            hessian = factor.T @ factor
            curve = sum(float(h) * w.x[i] * w.x[j] for (i, j), h in np.ndenumerate(hessian) if h)
            cost, constant = cost + 2 * offset @ factor, constant + offset @ offset
            cost[np.abs(cost) < 1e-14] = 0
        pieces.append(curve + w.dot(cost) + float(constant) - drift)
    optimum = {"optimal": min(minima), "infeasible": math.inf, "unbounded": -math.inf}[fate]
    return w.finish(pieces, optimum, "SOCP" if cones else "QP" if squares else "LP")


def _polytope(rng, width, height):
    matrix = rng.normal(size=(height, width)).round(2) * (rng.random((height, width)) < 0.75)
    return matrix, matrix @ rng.integers(-1, 2, width) + rng.uniform(0.1, 2, height).round(2)


def _least(cost, matrix, limits, lower, upper):
    """Of a bounded LP, by SciPy."""
    result = linprog(cost, matrix, limits, bounds=np.column_stack([lower, upper]))
    return {0: result.fun, 2: math.inf}[result.status]


def mixed_integer(rng):
    width = rng.integers(2, 6)
    integer = np.arange(width) < rng.integers(1, width + 1)
    matrix, limits = _polytope(rng, width, rng.integers(2, 20))
    limits[0] -= 3 * (rng.random() < 0.1)
    reach = np.where(integer | (rng.random(width) < 0.5), rng.integers(2, 5, width), np.inf)
    w, costs = Writer(rng, -reach, reach, integer), rng.normal(size=(rng.integers(1, 3), width))
    for row, limit in zip(matrix, limits, strict=True):
        w.add(w.dot(row), upper=limit)
    data = matrix, np.full(len(limits), -np.inf), limits, -reach, reach, integer
    optimum = min(linear_minimum(cost, *data) for cost in costs)
    return w.finish([w.dot(cost) for cost in costs], optimum, "MILP")


def integer_curved(rng):
    """Two integers and two continuous variables, in a ball or under squares. For each choice of the
    integers, the rest has a formula."""
    w = Writer(rng, [-3, -3, -np.inf, -np.inf], [3, 3, np.inf, np.inf], np.arange(4) < 2)
    factor, offset, cost = rng.normal(size=(5, 4)), rng.normal(size=5), rng.normal(size=4)
    residuals = [w.dot(row) + float(shift) for row, shift in zip(factor, offset, strict=True)]
    whole = np.array(list(itertools.product(range(-3, 4), repeat=2)))
    centres, misfits = np.linalg.lstsq(factor[:, 2:], -(whole @ factor[:, :2].T + offset).T)[:2]
    linear = whole @ cost[:2] + cost[2:] @ centres
    spread = cost[2:] @ np.linalg.solve(factor[:, 2:].T @ factor[:, 2:], cost[2:])
    squares = sum(r**2 for r in residuals)
    if rng.random() < 0.4:
        return w.finish([w.dot(cost) + squares], min(linear + misfits - spread / 4), "MIQP")
    room = misfits.min() + rng.choice([-0.3, 1, 3, 9]) * rng.uniform(0.5, 1) * misfits.min()
    body, limit = (squares, room) if rng.random() < 0.5 else (norm(residuals), room**0.5)
    w.add(body, upper=limit)
    inside = misfits <= room
    values = linear[inside] - np.sqrt(spread * (room - misfits[inside]))
    return w.finish([w.dot(cost)], values.min(initial=math.inf), "MIQP")


def fixed_charge(rng):
    sites, clients, big = rng.integers(2, 5), rng.integers(1, 4), 10.0 ** rng.integers(2, 10)
    opening, serving = rng.uniform(1, 9, sites), rng.uniform(1, 9, (sites, clients))
    need, flows = rng.uniform(0.2, 3, clients), sites * clients
    upper = [rng.choice([big, math.inf])] * flows + [1] * sites
    w = Writer(rng, [0] * len(upper), upper, np.arange(len(upper)) >= flows)
    x, y = np.array(w.x[:flows]).reshape(sites, clients), w.x[flows:]
    for site in range(sites):
        for flow in [x[site].sum()] if rng.random() < 0.5 else x[site]:
            w.add(flow - big * y[site], upper=0)
    for client in range(clients):
        w.add(x[:, client].sum(), need[client], rng.choice([need[client], math.inf]))
    sets = (list(s) for k in range(sites) for s in itertools.combinations(range(sites), k + 1))
    optimum = min(opening[s].sum() + serving[s].min(axis=0) @ need for s in sets)
    return w.finish([w.dot([*serving.ravel(), *opening])], optimum, "MILP")


def sequencing(rng):
    """Jobs on one machine, kept apart by big Ms."""
    count, big = rng.integers(2, 4), 10.0 ** rng.integers(2, 10)
    release, length, weight = rng.uniform(0.5, 4, (3, count))
    pairs = list(itertools.combinations(range(count), 2))
    upper = [math.inf] * count + [1] * len(pairs)
    w = Writer(rng, [*release] + [0] * len(pairs), upper, np.arange(len(upper)) >= count)
    for (i, j), first in zip(pairs, w.x[count:], strict=True):
        w.add(w.x[i] - w.x[j] + big * first, upper=big - length[i])
        w.add(w.x[j] - w.x[i] - big * first, upper=-length[j])

    def cost(order):
        time = total = 0
        for job in order:
            time = max(time, release[job])
            time, total = time + length[job], total + weight[job] * time
        return total

    return w.finish([w.dot(weight)], min(map(cost, itertools.permutations(range(count)))), "MILP")


def budget(rng):
    """A knapsack in large whole numbers, whose best choice misses the budget by 1."""
    count = rng.integers(2, 7)
    price, profit = rng.integers(1, 50, count) * 10 ** rng.integers(0, 8), rng.uniform(1, 9, count)
    choices = np.array(list(itertools.product([0, 1], repeat=count)))
    limit = choices[rng.integers(1, len(choices))] @ price - 1
    w = Writer(rng, [0] * count, [1] * count, True)
    w.add(w.dot(price), upper=limit + 1e-3 * w.rows)
    return w.finish([w.dot(-profit)], -(choices @ profit)[choices @ price <= limit].max(), "MILP")


def disjunctive(rng):
    width = rng.integers(1, 5)
    matrix, limits = _polytope(rng, width, rng.integers(1, 10))
    reach = rng.uniform(2, 5, width)
    w, cost = Writer(rng, -reach, reach), rng.normal(size=width)
    for row, limit in zip(matrix, limits, strict=True):
        w.add(w.dot(row), upper=limit)
    choices = []
    for k in range(rng.integers(1, 3)):
        options = [_polytope(rng, width, rng.integers(1, 3)) for _ in range(2)]
        choices.append(options := [(rows, sides - rng.uniform(0, 2)) for rows, sides in options])
        rows = [[w.relation(w.dot(a), upper=b) for a, b in zip(*o, strict=True)] for o in options]
        w.model.add_component(f"either{k}", Disjunction(expr=rows))
        misses = [maximum(w.dot(a) - float(b) for a, b in zip(*o, strict=True)) for o in options]
        w.written.append((-math.inf, minimum(misses), 0))
    optimum = min(
        _least(cost, *map(np.concatenate, zip((matrix, limits), *made, strict=True)), -reach, reach)
        for made in itertools.product(*choices)
    )
    return w.finish([w.dot(cost)], optimum, "GDP")


def kinked(rng):
    """A sum of minima, maxima and distances, whose members are in units of their own."""
    width = rng.integers(1, 4)
    matrix, limits = _polytope(rng, width, rng.integers(1, 6))
    reach = rng.uniform(2, 5, width)
    w = Writer(rng, -reach, reach)
    for row, limit in zip(matrix, limits, strict=True):
        w.add(w.dot(row), upper=limit)
    least, most = (rng.normal(size=(rng.integers(k, 4), 2, width + 1)) for k in (1, 0))
    total, inside = 0, rng.random() < 0.5
    for function, kinks in ((minimum, least), (maximum, most)):
        for members in kinks:
            factor = w.cost if inside else float(10.0 ** (rng.uniform(-6, 6) * w.rows))
            first, second = (factor * (w.dot(a[:-1]) + float(a[-1])) for a in members)
            distance = (first + second + abs(first - second)) / 2
            as_distance = function is maximum and rng.random() < 0.5
            total += (distance if as_distance else function(first, second)) / factor
    # Each maximum gets a column that lies above its two members.
    above = np.hstack([most[..., :-1].reshape(-1, width), -np.eye(len(most)).repeat(2, axis=0)])
    rows = np.vstack([np.pad(matrix, ((0, 0), (0, len(most)))), above])
    sides, reach = np.append(limits, -most[..., -1]), np.append(reach, [np.inf] * len(most))
    optimum = min(
        chosen[-1] + _least(np.append(chosen[:-1], [1] * len(most)), rows, sides, -reach, reach)
        for chosen in map(sum, itertools.product(*least))
    )
    return w.finish([total], optimum, "GDP")


def nonconvex(rng):
    """A concave objective over a polygon, or a linear one outside a disc. The minimum is at a
    vertex, or where an edge meets the circle."""
    matrix, limits = _polytope(rng, 2, rng.integers(1, 6))
    w, cost, centre = Writer(rng, [-3, -3], [3, 3]), rng.normal(size=2), rng.normal(size=2)
    for row, limit in zip(matrix, limits, strict=True):
        w.add(w.dot(row), upper=limit)
    matrix, limits = np.vstack([matrix, np.eye(2), -np.eye(2)]), np.append(limits, [3] * 4)
    pairs = (list(pair) for pair in itertools.combinations(range(len(limits)), 2))
    corners = [np.linalg.solve(matrix[p], limits[p]) for p in pairs if np.linalg.det(matrix[p])]

    def inside(points):
        return [point for point in points if np.all(matrix @ point <= limits + 1e-9)]

    if rng.random() < 0.4:
        optimum = min(cost @ p - np.sum((p - centre) ** 2) for p in inside(corners))
        distance = sum((x - float(c)) ** 2 for x, c in zip(w.x, centre, strict=True))
        return w.finish([w.dot(cost) - distance], optimum, "NLP")
    centre, radius = min(inside(corners), key=cost.__matmul__) + 0.3 * centre, rng.uniform(0.5, 3)
    w.add(sum((x - float(c)) ** 2 for x, c in zip(w.x, centre, strict=True)), lower=radius**2)
    points = [p for p in corners if np.linalg.norm(p - centre) >= radius]
    for row, limit in zip(matrix, limits, strict=True):
        if (length := np.linalg.norm(row)) and abs(
            away := (limit - row @ centre) / length
        ) < radius:
            along = np.array([-row[1], row[0]]) * math.sqrt(radius**2 - away**2)
            points += [centre + (away * row + sign * along) / length for sign in (1, -1)]
    optimum = min((cost @ point for point in inside(points)), default=math.inf)
    return w.finish([w.dot(cost)], optimum, "NLP")


#: Each family, and its share of the models.
FAMILIES = {
    "LP": (planted, 3),
    "QP": (lambda rng: planted(rng, squares=True), 3),
    "SOCP": (lambda rng: planted(rng, squares=rng.random() < 0.3, cones=True), 4),
    "MILP": (mixed_integer, 2),
    "integers and curves": (integer_curved, 1),
    "fixed charge": (fixed_charge, 1),
    "sequencing": (sequencing, 1),
    "budget": (budget, 1),
    "disjunctive": (disjunctive, 2),
    "kinked": (kinked, 2),
    "nonconvex": (nonconvex, 2),
}


def draw(family, seed):
    return FAMILIES[family][0](np.random.default_rng(seed))
