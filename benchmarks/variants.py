"""Random designs for the further estimands, outcomes and covariances, each with its truth."""

from typing import ClassVar

import numpy as np
import pandas as pd
from generator import RandomDesign, log_uniform

PLAIN = {
    "shape": "linear",
    "levels": 0,
    "real": False,
    "weights": False,
    "clusters": 0,
    "hidden": 1,
}


class Variant(RandomDesign):
    """A design whose truth is built from `mean`. `fixed` holds the knobs that it needs."""

    fixed: ClassVar[dict] = {}

    def __init__(self, seed, **knobs):
        super().__init__(seed, **self.fixed | knobs)

    def population(self):
        return self.background(max(30 * self.knobs["n"], 30_000), 0, self.active)

    def mean(self, d, t, m):
        return self.outcome(d, self.index(d, t, m), True).mean()

    def natural(self, d, treated, control):
        y11, y10, y00 = (
            self.mean(d, t, self.mediator(d, s)[1])
            for t, s in ((treated, treated), (treated, control), (control, control))
        )
        return pd.Series({"NIE": y11 - y10, "NDE": y10 - y00, "ATE": y11 - y00})

    def truth(self):
        return self.natural(self.population(), 1, 0)

    def four_way(self):
        """Return a central value of the mediator, and the four parts at it."""
        value, scaled = {"binary": (0, -1), "likert": (3, 0), "normal": (0, 0)}.get(
            self.knobs["mediator"], (1, -0.26 * (self.knobs["shape"] == "linear"))
        )
        d = self.population()
        y = {(t, s): self.mean(d, t, self.mediator(d, s)[1]) for t in (0, 1) for s in (0, 1)}
        cde, pie = self.mean(d, 1, scaled) - self.mean(d, 0, scaled), y[0, 1] - y[0, 0]
        parts = [cde, y[1, 0] - y[0, 0] - cde, y[1, 1] - y[1, 0] - pie, pie]
        return value, pd.Series(parts, ["CDE", "INTref", "INTmed", "PIE"])


class Continuous(Variant):
    """A continuous treatment, which acts through a curve unless the design is linear."""

    def dose(self, t):
        return t if self.knobs["shape"] == "linear" else t + 0.12 * np.sign(self.tx - 0.01) * t * t

    def treatment(self, d):
        index = self.on_t @ np.clip(d["acts"], -3, 3) + self.of_level[0][d["level"]]
        return index + d["noise"][3] + 0.3 * d["shared"]

    def mediator(self, d, t):
        return super().mediator(d, 0.6 * self.dose(t))

    def index(self, d, t, m):
        return super().index(d, 0.6 * self.dose(t), m)

    def per_unit(self):
        d = self.population()
        t = self.treatment(d)
        return (self.natural(d, t + 0.2, t) - self.natural(d, t - 0.2, t)) / 0.4

    def shifted(self):
        d = self.population()
        return self.natural(d, self.treatment(d) + 0.5, self.treatment(d))


class TwoMediators(Variant):
    """A second mediator N that is a curve in the first, and interacts with it and the treatment."""

    def __init__(self, seed, **knobs):
        super().__init__(seed, **knobs)
        self.a2, self.b2, self.onward = self.rng.uniform(0.2, 0.6, 3)
        self.bend, self.mn, self.tn = self.rng.uniform(-0.2, 0.2, 3)

    def both(self, d, t, first=None):
        m = self.mediator(d, t if first is None else first)[1]
        curve = self.onward * m + self.bend * np.minimum(m * m, 9)
        return m, self.a2 * t + curve + self.on_l @ d["acts"] + d["noise"][2]

    def index(self, d, t, m):
        m, n = m
        return super().index(d, t, m) + (self.b2 + self.mn * np.tanh(m) + self.tn * t) * n

    def variables(self, d):
        t = self.treatment(d)
        both = self.both(d, t)
        y = self.outcome(d, self.index(d, t, both))
        return {"Y": y, "M": self.mediator(d, t)[0], "N": both[1], "T": t}, (t, both[0], y)

    def model(self):
        return "Y ~ M + N | T"

    def paths(self):
        """Return the ordered, the parallel and, with M as a confounder, interventional effects."""
        d = self.population()
        other = d | {"noise": np.roll(d["noise"], 1, axis=1)}
        own, drawn = ([self.both(rows, s) for s in (0, 1)] for rows in (d, other))
        y11, y10, y00 = (self.mean(d, t, own[s]) for t, s in ((1, 1), (1, 0), (0, 0)))
        between = self.mean(d, 1, self.both(d, 1, first=0))
        of_m = [self.mean(d, 1, (drawn[s][0], own[1][1])) for s in (0, 1)]
        of_n = [self.mean(d, 1, (own[1][0], drawn[s][1])) for s in (0, 1)]
        untreated = self.mean(d, 0, (own[0][0], drawn[0][1]))
        ends = {"direct": y10 - y00, "total": y11 - y00}
        via = {"via[M]": of_m[1] - of_m[0], "via[N]": of_n[1] - of_n[0]}
        return {
            "ordered": pd.Series(ends | {"via[M]": y11 - between, "via[N]": between - y10}),
            "parallel": pd.Series(ends | via | {"remainder": y11 - y10 - sum(via.values())}),
            "affected": pd.Series(
                {"IIE": via["via[N]"], "IDE": of_n[0] - untreated, "OE": of_n[1] - untreated}
            ),
        }


class Durations(Variant):
    """Log-normal times, censored at a rate that depends on T, M and the missing confounder."""

    horizon, measure = 1.3, "survival"

    def outcome(self, d, index, expected=False):
        time = np.exp(0.4 * index + 0.7 * d["noise"][1])
        if not expected:
            return time
        return np.minimum(time, self.horizon) if self.measure == "rmst" else time > self.horizon

    def variables(self, d):
        columns, (t, m, time) = super().variables(d)
        index = 0.4 * t + 0.3 * np.clip(m, -3, 3) + 0.3 * np.clip(d["tail"], -3, 3)
        lost = self.rng.exponential(4 * np.exp(-index))
        seen = np.minimum(time, lost)
        return columns | {"Y": seen, "event": time <= lost}, (t, m, np.log(seen))

    def model(self):
        return "Surv(Y, event) ~ M | T"


class Categories(Variant):
    """An outcome with three labels."""

    labels = ("low", "middle", "high")

    def outcome(self, d, index, expected=False):
        level = np.digitize(0.7 * index + d["noise"][1], [-0.4, 0.8])
        return level == self.asked if expected else level

    def variables(self, d):
        columns, seen = super().variables(d)
        return columns | {"Y": pd.Categorical.from_codes(columns["Y"], self.labels, True)}, seen

    def truth(self):
        d, found = self.population(), []
        for number, label in enumerate(self.labels):
            self.asked = number
            found.append(self.natural(d, 1, 0).add_suffix(f"[{label}]"))
        return pd.concat(found)


class Groups(Variant):
    """Groups of `size` rows on average, whose effects confound T, M and Y."""

    fixed: ClassVar = {"outcome": "normal", "mediator": "normal", "clusters": 0}

    def __init__(self, seed, size=None, **knobs):
        super().__init__(seed, **knobs)
        self.size = (size or log_uniform(self.rng, 6, 40)) / (1 - self.knobs["missing"])
        self.size *= 2 if self.knobs["weights"] else 1

    def background(self, n, clusters, columns):
        d, groups = super().background(n, clusters, columns), max(int(n / self.size), 2)
        group = self.rng.integers(groups, size=n)
        effect = self.rng.standard_normal(groups)[group]
        d["noise"][:2] += 0.5 * effect
        return d | {"shared": effect, "unit": group}


class TwoWay(Variant):
    """Rows share errors by `unit` and by `period`."""

    fixed: ClassVar = {"clusters": 40}

    def background(self, n, clusters, columns):
        d = super().background(n, clusters, columns)
        period = self.rng.integers(30, size=n) if clusters else np.arange(n)
        shared = self.rng.standard_normal((3, 30 if clusters else n))[:, period]
        d["noise"][:2] += 0.3 * shared[:2]
        return d | {"period": period, "shared": d["shared"] + shared[2]}

    def variables(self, d):
        columns, seen = super().variables(d)
        return columns | {"period": d["period"]}, seen


class Discrete(Variant):
    """Every variable has few values, so that many rows repeat."""

    fixed: ClassVar = PLAIN | {"outcome": "binary", "mediator": "binary", "columns": 2}

    def covariate(self, j, u):
        self.kinds[j] = "likert"
        return super().covariate(j, u)


class Textbook(Variant):
    """Additive linear equations with modest paths, for the power of tests."""

    fixed: ClassVar = PLAIN | {"outcome": "normal", "mediator": "normal", "columns": 5}

    def __init__(self, seed, a, b):
        super().__init__(seed, n=500, treated=0.5)
        self.a, self.b, self.tm, self.tx, self.mx, self.ax = a, b, 0, 0, 0, 0
