"""Size and power of the diagnostic tests, and the efficiency loss against the Oracle."""

from functools import partial

import numpy as np
from common import arguments, model_of, repeat, show

import medshadow as ms
from medshadow import simulate
from medshadow.simulate.base import proxy


class TwoShadows(simulate.Linear):
    """Missingness depends on X by `own`, and on the second shadow by `leak`."""

    options = {"shadow": "~ Z + Z2"}  # noqa: RUF012
    n = 2000

    def __init__(self, own, leak):
        self.own, self.leak = own, leak

    def background(self, rng, n):
        d = super().background(rng, n)
        return d | {"Z2": proxy(rng, d["X"], 0.5)}

    def log_odds(self, d):
        return -1 + 0.3 * d["T"] + 0.2 * d["Y"] + self.own * d["X"] + self.leak * d["Z2"]


def checks(design, rng):
    found = model_of(design.draw(seed=rng)).fit().diagnostics()
    tests = (found.missing_at_random["pvalue"], found.overidentification["pvalue"])
    rejected = [(p < 0.05).mean() if len(p) else np.nan for p in tests]
    return [*rejected, ms.WeakShadowWarning in found.warnings, bool(found.warnings)]


def variances(design, rng):
    sample = design.draw(2000, rng)
    res, oracle = model_of(sample).fit(), ms.mediation(sample.formula, sample.full).fit()
    return [res.params, oracle.params, *res.efficiency_loss().to_numpy().T]


def main():
    args = arguments(__doc__, 500)
    at_random = simulate.MissingAtRandom()
    at_random.options = {"missingness": "mar", "shadow": "~ Z1 + Z2"}
    designs = {
        "two valid shadows, missing at random": TwoShadows(0, 0),
        "two valid shadows, X adds 0.4": TwoShadows(0.4, 0),
        "two valid shadows, X adds 0.8": TwoShadows(0.8, 0),
        "two valid shadows, X adds 1.2": TwoShadows(1.2, 0),
        "X adds 0.4, and one shadow 0.3": TwoShadows(0.4, 0.3),
        "X adds 0.4, and one shadow 0.6": TwoShadows(0.4, 0.6),
        "MissingAtRandom, with shadows": at_random,
        "DGP1": simulate.DGP1(),
        "DGP2": simulate.DGP2(),
        "Survey, noise shadow": simulate.Survey(0),
    }
    rows = []
    for name, design in designs.items():
        rates = repeat(args, partial(checks, design)).mean(axis=0)
        rows.append([name, f"{design.n:,}", *("" if np.isnan(r) else f"{r:.3f}" for r in rates)])
    header = ["design", "n", "MAR test", "over-identification", "weak shadow", "any warning"]
    show("Rejection rates at 5%, and shares of fits with a warning", header, rows)

    rows = []
    for design in (simulate.DGP1(), simulate.DGP2(), simulate.Survey()):
        sio, oracle, _, full, share = repeat(
            args, partial(variances, design), 2 * args.reps
        ).transpose(1, 2, 0)
        for j, effect in enumerate(("NIE", "NDE", "ATE")):
            lost = 1 - oracle[j].var() / sio[j].var()
            figures = f"{full[j].mean():.4f} {oracle[j].var():.4f} {share[j].mean():.2f} {lost:.2f}"
            rows.append([type(design).__name__, effect, *figures.split()])
    header = ["design", "effect", "full-data variance", "Oracle's", "share lost", "simulated"]
    show("Efficiency loss at n = 2,000: as reported, and as simulated", header, rows)


if __name__ == "__main__":
    main()
