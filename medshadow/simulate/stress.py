"""Designs that each depart from a plain linear one in a way that strains an estimator."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any, ClassVar

import numpy as np
from scipy.special import expit

from medshadow.arrays import Bools, Floats
from medshadow.simulate.base import Design, Draws, chance, normals, proxy


class Linear(Design):
    """300 rows of linear equations; ``X`` is missing more often where it is high."""

    formula = "Y ~ M | T | X + W + B"
    n = 300

    def background(self, rng: np.random.Generator, n: int) -> Draws:
        d = normals(rng, n, "X", "_m", "_y")
        return d | {
            "W": proxy(rng, d["X"], 0.3),
            "B": rng.integers(2, size=n),
            "Z": proxy(rng, d["X"], 0.7),
        }

    def propensity(self, d: Draws) -> Floats:
        return expit(0.5 * d["X"] - 0.3 * d["W"] + 0.2 * d["B"])

    def mediators(self, d: Draws, t: Any) -> Draws:
        return {"M": 0.7 * t + 0.5 * d["X"] + 0.3 * d["W"] + d["_m"]}

    def outcome(self, d: Draws, t: Any) -> Floats:
        level = 0.8 * d["X"] - 0.4 * d["W"] + 0.5 * d["B"] + d["_y"]
        return level + t * (0.5 + 0.5 * d["X"]) + 0.6 * d["M"]

    def log_odds(self, d: Draws) -> Floats:
        """Return the log odds that ``X`` is missing."""
        return -1.0 + 0.8 * d["X"] + 0.3 * d["T"] - 0.2 * d["W"] + 0.1 * d["Y"]

    def hidden(self, d: Draws, rng: np.random.Generator) -> dict[str, Bools]:
        return {"X": chance(rng, self.log_odds(d))}


class BinaryOutcome(Linear):
    """A probit outcome, on which missingness depends too."""

    n = 1500

    def outcome(self, d: Draws, t: Any) -> Floats:
        return (super().outcome(d, t) + 0.5 * d["_y"] > 1.2).astype(float)

    def log_odds(self, d: Draws) -> Floats:
        return -0.9 + 0.9 * d["X"] + 0.5 * d["Y"] - 0.3 * d["B"]


class TwoMediators(Linear):
    """A continuous mediator and a binary one that it affects; they interact in the outcome."""

    formula = "Y ~ M + M2 | T | X + W + B"
    n = 1500

    def background(self, rng: np.random.Generator, n: int) -> Draws:
        return super().background(rng, n) | normals(rng, n, "_m2")

    def mediators(self, d: Draws, t: Any) -> Draws:
        m = super().mediators(d, t)["M"]
        return {"M": m, "M2": (0.5 * t + 0.3 * m - 0.4 * d["X"] + d["_m2"] > 0.3).astype(int)}

    def outcome(self, d: Draws, t: Any) -> Floats:
        return super().outcome(d, t) + d["M2"] * (0.8 + 0.3 * d["M"])


class CategoricalConfounder(Linear):
    """The missing confounder has three unordered levels, and its shadow is a noisy copy."""

    formula = "Y ~ M | T | G + W + B"
    n = 1500

    def background(self, rng: np.random.Generator, n: int) -> Draws:
        level = rng.choice(3, size=n, p=[0.45, 0.35, 0.2])
        copy = np.where(rng.random(n) < 0.65, level, rng.integers(3, size=n))
        labels = np.array(["rents", "owns", "other"], dtype=object)
        return normals(rng, n, "W", "_m", "_y") | {
            "B": rng.integers(2, size=n),
            "G": labels[level],
            "Z": labels[copy],
            "_score": np.array([-0.8, 1.2, -0.2])[level],
            "_reticence": np.array([-1.5, -0.2, 0.2])[level],
        }

    def propensity(self, d: Draws) -> Floats:
        return super().propensity(d | {"X": d["_score"]})

    def mediators(self, d: Draws, t: Any) -> Draws:
        return super().mediators(d | {"X": d["_score"]}, t)

    def outcome(self, d: Draws, t: Any) -> Floats:
        return super().outcome(d | {"X": d["_score"]}, t)

    def hidden(self, d: Draws, rng: np.random.Generator) -> dict[str, Bools]:
        return {"G": chance(rng, d["_reticence"] + 0.3 * d["T"] + 0.1 * d["M"])}


class NonMonotone(Linear):
    """Both ends of the confounder are withheld, and it enters the outcome as a curve."""

    n = 2000

    def outcome(self, d: Draws, t: Any) -> Floats:
        return super().outcome(d, t) + 0.4 * t * d["X"] ** 2

    def log_odds(self, d: Draws) -> Floats:
        return -1.6 + 2.2 * (1 - np.exp(-(d["X"] ** 2) / 2)) + 0.2 * d["X"] + 0.3 * d["T"]


class SmallArm(Linear):
    """7% are treated, and a factor has eight levels, the rarest holding 1% of the rows."""

    formula = "Y ~ M | T | X + W + B + C(region)"
    n = 1500

    def background(self, rng: np.random.Generator, n: int) -> Draws:
        shares = [0.35, 0.25, 0.18, 0.1, 0.05, 0.04, 0.02, 0.01]
        return super().background(rng, n) | {"region": rng.choice(8, size=n, p=shares)}

    def propensity(self, d: Draws) -> Floats:
        return expit(-2.75 + 0.4 * d["X"] - 0.2 * d["W"] + 0.3 * (d["region"] == 1))

    def outcome(self, d: Draws, t: Any) -> Floats:
        return super().outcome(d, t) + np.cos(2.0 * d["region"])


class OpposedPatterns(Linear):
    """Two confounders go missing independently, one where it is high and one where low."""

    options: ClassVar[Mapping[str, Any]] = {"shadow": "~ Z + Z2"}
    n = 2000

    def background(self, rng: np.random.Generator, n: int) -> Draws:
        d = super().background(rng, n)
        return d | {"Z2": proxy(rng, d["W"], 0.6)}

    def hidden(self, d: Draws, rng: np.random.Generator) -> dict[str, Bools]:
        return {
            "X": chance(rng, -1.4 + 0.8 * d["X"] + 0.3 * d["T"]),
            "W": chance(rng, -1.4 - 0.8 * d["W"] + 0.2 * d["M"]),
        }


class Skewed(Linear):
    """A log-normal mediator, and an outcome with heavy tails whose spread varies."""

    n = 1500

    def background(self, rng: np.random.Generator, n: int) -> Draws:
        return super().background(rng, n) | {"_y": rng.standard_t(5, size=n)}

    def mediators(self, d: Draws, t: Any) -> Draws:
        return {"M": np.exp(0.5 * super().mediators(d, t)["M"])}

    def outcome(self, d: Draws, t: Any) -> Floats:
        return super().outcome(d, t) + 0.5 * d["B"] * d["_y"]

    def log_odds(self, d: Draws) -> Floats:
        return -0.8 - 0.8 * d["X"] + 0.4 * np.log(d["M"]) + 0.3 * d["B"]


class MissingOutcome(Linear):
    """The outcome and the mediator are withheld as well, depending on their own values."""

    options: ClassVar[Mapping[str, Any]] = {"shadow": "~ Z + ZM + ZY", "missing": "model"}
    n = 2000

    def hidden(self, d: Draws, rng: np.random.Generator) -> dict[str, Bools]:
        for name, spread in (("M", 0.8), ("Y", 1.2)):
            d["Z" + name] = d[name] + spread * rng.standard_normal(len(d[name]))
        log_odds = [0 * d["X"], -1.7 + 0.7 * d["X"], -1.9 - 0.5 * d["M"], -1.8 + 0.35 * d["Y"]]
        which = np.argmax(log_odds + rng.gumbel(size=(4, len(d["X"]))), axis=0)
        return {"X": which == 1, "M": which == 2, "Y": which == 3}


class InvalidShadow(Linear):
    """The shadow is not excluded: one standard deviation of it adds 0.4 to the log odds."""

    n = 2000

    def background(self, rng: np.random.Generator, n: int) -> Draws:
        d = super().background(rng, n)
        return d | {"Z": proxy(rng, d["X"], 0.5)}

    def mediators(self, d: Draws, t: Any) -> Draws:
        return {"M": super().mediators(d, t)["M"] + 0.5 * t * d["X"]}

    def log_odds(self, d: Draws) -> Floats:
        return -0.3 + 0.4 * d["X"] - 0.8 * d["T"] + 0.4 * d["Z"]


class Wide(Linear):
    """100 correlated covariates, of which ten matter."""

    formula = "Y ~ M | T | X + W + B + " + " + ".join(f"V{j}" for j in range(1, 98))
    n = 2000

    def background(self, rng: np.random.Generator, n: int) -> Draws:
        d = super().background(rng, n)
        d["V1"] = proxy(rng, d["W"], 0.4)
        for j in range(2, 8):
            d[f"V{j}"] = proxy(rng, d[f"V{j - 1}"], 0.4)
        return d

    def irrelevant(self, rng: np.random.Generator, n: int) -> Draws:
        d = normals(rng, n, "V8")
        for j in range(9, 98):
            d[f"V{j}"] = proxy(rng, d[f"V{j - 1}"], 0.4)
        return d

    def propensity(self, d: Draws) -> Floats:
        return expit(0.4 * d["X"] - 0.3 * d["W"] + 0.3 * d["V1"] - 0.2 * d["V3"] + 0.2 * d["V6"])

    def mediators(self, d: Draws, t: Any) -> Draws:
        return {"M": super().mediators(d, t)["M"] + 0.4 * d["V2"] - 0.3 * d["V3"] + 0.2 * d["V7"]}

    def outcome(self, d: Draws, t: Any) -> Floats:
        more = 0.5 * d["V1"] + 0.3 * d["V4"] ** 2 - 0.4 * d["V5"] + 0.3 * d["V6"] + np.sin(d["V3"])
        return super().outcome(d, t) + more

    def log_odds(self, d: Draws) -> Floats:
        return super().log_odds(d) + 0.3 * d["V2"] - 0.2 * d["V5"]
