"""A new synthetic design for every seed, with its true effects.

The knobs are drawn first, then the coefficients, then the sample. The truth comes from the same
equations on twelve times as many rows. With `real`, the covariates are rows of NHANES (CDC/NCHS).
"""

import numpy as np
import pandas as pd
from scipy.optimize import brentq
from scipy.special import expit

import medshadow as ms

REAL = ms.datasets.nhanes_sleep()
KINDS = ["normal", "skewed", "rounded", "binary", "likert"]


def log_uniform(rng, low, high):
    return float(np.exp(rng.uniform(np.log(low), np.log(high))))


def draw_knobs(rng, largest=30_000):
    k = {
        "n": int(log_uniform(rng, 200, largest)),
        "shape": str(rng.choice(["linear", "curved", "threshold", "wavy"])),
        "outcome": str(
            rng.choice(["normal", "binary", "count", "skewed"], p=[0.4, 0.3, 0.15, 0.15])
        ),
        "mediator": str(
            rng.choice(["normal", "binary", "likert", "skewed"], p=[0.4, 0.2, 0.2, 0.2])
        ),
        "treated": float(rng.choice([0.1, 0.25, 0.5], p=[0.2, 0.3, 0.5])),
        "missing": float(rng.uniform(0.1, 0.7)),
        "response": str(rng.choice(["linear", "curved"], p=[0.65, 0.35])),
        "shadow": float(rng.uniform(0.25, 0.85)),
        "hidden": int(rng.choice([1, 2], p=[0.8, 0.2])),
        "real": bool(rng.random() < 0.15),
        "weights": bool(rng.random() < 0.25),
        "clusters": int(log_uniform(rng, 20, 200)) if rng.random() < 0.25 else 0,
        "levels": int(log_uniform(rng, 3, 50)) if rng.random() < 0.35 else 0,
    }
    complete = k["n"] * (1 - k["missing"])
    # An analyst would not try an arm of under 30 complete rows, or under 6 of them to a column.
    k["treated"] = float(min(max(k["treated"], 30 / complete), 0.5))
    k["columns"] = int(max(min(log_uniform(rng, 2, 101), complete / 6), 2))
    k["levels"] = min(k["levels"], k["columns"] - 2) if k["columns"] > 4 else 0
    k["clusters"] = min(k["clusters"], k["n"] // 5)
    return k


def curve(rng, shape):
    """Return a function of a standard normal score, with mean near 0 and variance near 1."""
    cut, phase, speed = rng.uniform(-1, 1), rng.uniform(0, 6.28), rng.uniform(1.5, 2.5)
    choices = {
        "linear": [lambda u: u],
        "curved": [lambda u: (u * u - 1) / 1.4, lambda u: (abs(u - cut / 2) - 0.85) / 0.6],
        "threshold": [lambda u: 2.2 * ((u > cut) - expit(-1.7 * cut))],
        "wavy": [lambda u: 1.4 * np.sin(speed * u + phase)],
    }[shape]
    return choices[rng.integers(len(choices))]


class RandomDesign:
    """One design. `knobs` overrides those drawn."""

    def __init__(self, seed, **knobs):
        self.rng = rng = np.random.default_rng(seed)
        self.knobs = k = draw_knobs(rng, knobs.pop("largest", 30_000)) | knobs
        plain = max(k["columns"] - k["levels"], 2)
        self.kinds = [str(rng.choice(KINDS[:3])) for _ in range(2)]
        self.kinds += [str(kind) for kind in rng.choice(KINDS, plain - 2)]
        self.active = active = min(plain, int(rng.integers(2, 9)))
        bent = np.arange(active) < 3
        bent[0] = rng.random() < 0.5
        self.curves = [
            curve(rng, k["shape"]) if b and kind in KINDS[:3] and k["shape"] != "linear" else None
            for b, kind in zip(bent, self.kinds, strict=False)
        ]
        fading = rng.choice([-1, 1], (4, active)) * 0.8 ** np.arange(active)
        self.on_t, self.on_m, self.on_y, self.on_l = fading * rng.uniform(0.2, 0.6, (4, active))
        self.of_level = 0.3 * rng.standard_normal((3, max(k["levels"], 1)))
        self.a, self.b, self.c = rng.uniform(0.2, 0.8, 3) * (rng.random(3) < 0.85)
        self.tm, self.tx, self.mx, self.ax = rng.uniform(-0.3, 0.3, 4) * (rng.random(4) < 0.4)
        self.slope = rng.choice([-1, 1]) * rng.uniform(0.3, 1.2)
        self.on_r = rng.uniform(-0.4, 0.4, 4)
        self.assigned_by_cluster = k["clusters"] and rng.random() < 0.5

    def covariate(self, j, u):
        """Return a column, and the score through which it acts, which is a function of it."""
        kind = self.kinds[j]
        if kind == "skewed":
            x = np.exp(0.8 * u)
            linear = self.knobs["shape"] == "linear"
            return 1000 * x, (x - 1.38) / 1.3 if linear else u
        if kind == "rounded":
            x = np.round(45 + 12 * u)
            return x, (x - 45) / 12
        if kind == "likert":
            x = np.clip(np.round(3 + 1.2 * u), 1, 5)
            return x, (x - 3) / 1.15
        return (1.0 * (u > 0.5), 2.0 * (u > 0.5) - 0.6) if kind == "binary" else (u, u)

    def background(self, n, clusters, columns):
        rng, k = self.rng, self.knobs
        unit = rng.integers(clusters, size=n) if clusters else np.arange(n)
        common = rng.standard_normal(n)
        latent = 0.45 * common + 0.893 * rng.standard_normal((columns, n))
        shared = (
            rng.standard_normal((4, clusters or n))[:, unit] if k["clusters"] else np.zeros((4, 1))
        )
        if k["clusters"] and columns > 2:
            latent[2] = shared[3]
        x, score = np.array([self.covariate(j, u) for j, u in enumerate(latent)]).swapaxes(0, 1)
        tail = np.where(self.kinds[0] == "skewed", latent[0], score[0])
        if k["real"]:
            rows = REAL.iloc[rng.integers(len(REAL), size=n)]
            for j, name in enumerate(["bmi", "age", "education", "female"][: len(x)]):
                x[j] = rows[name]
                score[j] = (x[j] - REAL[name].mean()) / REAL[name].std()
            tail = np.log(x[0] / 29) / 0.23
        acts = np.array([f(s) if f else s for f, s in zip(self.curves, score, strict=False)])
        odds = 1 / np.arange(1, max(k["levels"], 1) + 1) ** 0.5
        level = rng.choice(len(odds), n, p=odds / odds.sum())
        noise = rng.standard_normal((4, n))
        noise[:2] += 0.35 * shared[:2]
        return {
            "x": x,
            "score": score,
            "tail": tail,
            "acts": acts,
            "level": level,
            "unit": unit,
            "noise": noise,
            "shared": shared[2],
        }

    def treatment(self, d):
        index = self.on_t @ np.clip(d["acts"], -3, 3) + self.of_level[0][d["level"]]
        index += np.log(self.knobs["treated"] / (1 - self.knobs["treated"]))
        if self.assigned_by_cluster:
            units = self.knobs["clusters"]
            return 1.0 * (d["unit"] < max(self.knobs["treated"] * units, 10))
        return 1.0 * (self.rng.logistic(size=len(index)) < index + 0.5 * d["shared"])

    def mediator(self, d, t):
        """Return the mediator, and the same on a standard scale."""
        index = t * (self.a + self.ax * d["score"][1]) + self.on_m @ d["acts"] + d["noise"][0]
        index += self.of_level[1][d["level"]]
        kind = self.knobs["mediator"]
        if kind == "binary":
            return 1.0 * (index > 0.3), 2.0 * (index > 0.3) - 1
        if kind == "likert":
            m = np.clip(np.round(3 + index), 1, 5)
            return m, m - 3
        if kind == "skewed":
            m = np.exp(0.5 * np.clip(index, -6, 4))
            return m, 1.3 * (m - 1.2) if self.knobs["shape"] == "linear" else 2 * np.log(m)
        return index, index

    def index(self, d, t, m):
        direct = t * (self.c + self.tx * d["score"][0]) + self.of_level[2][d["level"]]
        slope = self.b + self.tm * t + self.mx * np.tanh(d["score"][1])
        return direct + slope * m + self.on_y @ d["acts"]

    def outcome(self, d, index, expected=False):
        kind, noise = self.knobs["outcome"], d["noise"][1]
        if kind == "binary":
            chance = expit(index + 0.7 * noise - 0.5)
            return chance if expected else 1.0 * (self.rng.random(len(index)) < chance)
        if kind == "count":
            rate = 6 * expit(0.6 * index + 0.3 * noise - 1)
            return rate if expected else 1.0 * self.rng.poisson(rate)
        return index + (np.exp(0.7 * noise) - 1.28 if kind == "skewed" else noise)

    def population(self):
        return self.background(max(12 * self.knobs["n"], 20_000), 0, self.active)

    def truth(self):
        d = self.population()
        m = [self.mediator(d, s)[1] for s in (0, 1)]
        y11, y10, y00 = (
            self.outcome(d, self.index(d, t, m[s]), True).mean()
            for t, s in ((1, 1), (1, 0), (0, 0))
        )
        return pd.Series({"NIE": y11 - y10, "NDE": y10 - y00, "ATE": y11 - y00})

    def variables(self, d):
        """Return the columns other than covariates, and T, M and Y as response sees them."""
        t = self.treatment(d)
        m, scaled = self.mediator(d, t)
        y = self.outcome(d, self.index(d, t, scaled))
        return {"Y": y, "M": m, "T": t}, (t, scaled, y)

    def model(self):
        return "Y ~ M | T"

    def draw(self):
        """Return the frame, the formula, and the arguments of `mediation` and of `fit`."""
        rng, k = self.rng, self.knobs
        n = k["n"] * (2 if k["weights"] else 1)
        d = self.background(n, k["clusters"], len(self.kinds))
        columns, (t, m, y) = self.variables(d)
        frame = pd.DataFrame(columns | {f"X{j}": x for j, x in enumerate(d["x"])})
        names = [f"X{j}" for j in range(len(d["x"]))] + ["C(region)"] * bool(k["levels"])
        frame["region"], frame["unit"] = d["level"], d["unit"]
        scaled = np.clip((y - y.mean()) / y.std(), -3, 3)
        rest = self.on_r @ [t, np.clip(m, -3, 3), scaled, np.clip(d["score"][1], -3, 3)]
        options = {"shadow": []}
        for j, u in enumerate([d["tail"], np.clip(d["score"][1], -3, 3)][: k["hidden"]]):
            frame[f"Z{j}"] = k["shadow"] * u + (1 - k["shadow"] ** 2) ** 0.5 * rng.standard_normal(
                n
            )
            options["shadow"].append(f"Z{j}")
            index = self.slope * u * (-0.6) ** j + rest
            if k["response"] == "curved":
                index += 0.8 * np.exp(-u * u / 2) * np.sign(self.on_r[0]) + self.on_r[1] * u * t
            share = 1 - (1 - k["missing"]) ** (1 / k["hidden"])
            start = brentq(lambda c, i=index, s=share: expit(c + i).mean() - s, -30, 30)
            frame[f"X{j}"] = frame[f"X{j}"].mask(rng.logistic(size=n) < start + index)
        if k["weights"]:
            chance = 0.2 + 0.6 * expit(d["score"][1] + 0.5 * scaled)
            frame = frame.assign(w=1 / chance)[rng.random(n) < chance].reset_index(drop=True)
            options["weights"] = "w"
        fit = {"cov_type": "cluster", "cov_kwds": {"groups": "unit"}} if k["clusters"] else {}
        return frame, f"{self.model()} | {' + '.join(names)}", options, fit

    def with_gaps(self, frame, ignorable=True):
        """Return the frame with gaps in up to 20 further columns and in the shadows.

        They are more common where X0 is withheld. If not `ignorable`, they also depend on the
        value that is lost.
        """
        rng, frame = self.rng, frame.copy()
        rate, refused = rng.uniform(0.01, 0.08), frame["X0"].isna().to_numpy()
        outcome = ((frame["Y"] - frame["Y"].mean()) / frame["Y"].std()).clip(-2, 2).to_numpy()
        names = [f"X{j}" for j in range(self.knobs["hidden"], len(self.kinds))][:20]
        for name in [*names, "Z0"] + ["region"] * bool(self.knobs["levels"]):
            index = np.log(rate) + 0.7 * refused + 0.3 * outcome
            if not ignorable:
                index = index + ((frame[name] - frame[name].mean()) / frame[name].std()).clip(-3, 3)
            frame[name] = frame[name].mask(rng.logistic(size=len(frame)) < index)
        return frame
