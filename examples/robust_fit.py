"""Calibrate a sensor from 2,000 readings, of which more than a third are wrong.

No reading costs more than ``cap``, so those that are far off cannot drag the curve, as they
do with least squares. The coefficients need no bounds and no starting values.
"""

import numpy as np
import pyomo.environ as pyo

from pyomo_ulo import chosen, minimum

random = np.random.default_rng(0)
pressure = random.uniform(0, 10, 2000)
voltage = 1 + 0.9 * pressure - 0.045 * pressure**2 + random.normal(0, 0.08, 2000)
stuck = (pressure > 4) & (random.random(2000) < 0.4)
voltage[stuck] = random.normal(2, 0.2, stuck.sum())
spikes = random.random(2000) < 0.2
voltage[spikes] = random.uniform(0, 7, spikes.sum())
cap = 0.25**2

model = m = pyo.ConcreteModel()
m.c = pyo.Var(range(3))


@m.Expression(range(2000))
def loss(m, k):
    p, v = float(pressure[k]), float(voltage[k])
    return minimum({"fit": (m.c[0] + m.c[1] * p + m.c[2] * p**2 - v) ** 2, "outlier": cap})


m.objective = pyo.Objective(expr=sum(m.loss.values()))


def draw(path):
    import matplotlib.pyplot as plt

    figure, axes = plt.subplots(figsize=(7, 4.6), layout="constrained")
    fits = np.array(list(chosen(m.loss).values())) == "fit"
    axes.scatter(pressure[~fits], voltage[~fits], s=5, c="0.7", label=f"{sum(~fits)} outliers")
    axes.scatter(pressure[fits], voltage[fits], s=5, c="C0", label=f"{sum(fits)} readings that fit")
    grid = np.linspace(0, 10, 100)
    best = np.polyval([m.c[k].value for k in (2, 1, 0)], grid)
    axes.plot(grid, best, c="black", label="clipped squares, proven best")
    plain = np.polyval(np.polyfit(pressure, voltage, 2), grid)
    axes.plot(grid, plain, c="C3", ls="--", label="least squares")
    axes.set(title="A fit that outliers cannot drag", xlabel="pressure, bar", ylabel="voltage, V")
    figure.legend(loc="outside lower center", ncols=2, frameon=False, markerscale=2)
    figure.savefig(path, dpi=110)
    plt.close(figure)


if __name__ == "__main__":
    pyo.SolverFactory("ulo").solve(m, tee=True)
    draw("robust_fit.png")
    print("voltage = {:.3f} {:+.3f} p {:+.4f} p²".format(*(c.value for c in m.c.values())))
    print("Wrote robust_fit.png.")
