"""Coverage of the further estimands, and of clustered errors, under nonignorable missingness."""

from functools import partial

import numpy as np
from common import arguments, model_of, repeat, show, span
from scipy import stats

from medshadow import simulate


class Clustered(simulate.Linear):
    """Runs of 50 rows share their arm, part of the outcome's error and part of their reticence."""

    def background(self, rng, n):
        d = super().background(rng, n)
        arm, noise, shy = rng.standard_normal((3, n // 50)).repeat(50, axis=1)
        return d | {
            "_arm": arm,
            "_y": d["_y"] + 0.4 * noise,
            "_shy": shy,
            "unit": np.arange(n) // 50,
        }

    def propensity(self, d):
        return stats.norm.cdf(0.3 * d["X"] + d["_arm"])

    def log_odds(self, d):
        return super().log_odds(d) + 0.3 * d["_shy"]


def inside(limits, truth):
    limits = np.asarray(limits)
    return (limits[:, 0] <= truth) & (truth <= limits[:, 1])


def controlled(rng):
    res = model_of(simulate.DGP1().draw(2000, rng)).fit()
    return np.concatenate(
        [inside(res.controlled_effect(m).conf_int(), 1.5 + 3 * m) for m in (0, 1)]
    )


def terciles(rng):
    groups = model_of(simulate.Linear().draw(3000, rng)).fit().subgroups("X", 3)
    direct = 0.5 + 1.5 * stats.norm.pdf(stats.norm.ppf(2 / 3)) * np.array([-1, 0, 1])
    return inside(groups.conf_int(), np.r_[[0.42] * 3, direct, direct + 0.42])


def ratios(design, rng):
    res, mean = model_of(design.draw(seed=rng)).fit(), design.truth
    truth = [mean["Y11"] / mean["Y10"], mean["Y10"] / mean["Y00"], mean["Y11"] / mean["Y00"]]
    return inside(res.risk_ratios()[["ci_lower", "ci_upper"]].head(3), truth)


def clustered(design, cov_type, rng):
    sample = design.draw(3000, rng)
    chance = np.where(sample.full["W"] > 0, 0.9, 0.45)
    model = model_of(sample, weights=1 / chance, subset=rng.random(3000) < chance)
    options = (
        {"groups": "unit", "strata": sample.data["unit"] // 4} if cov_type == "cluster" else {}
    )
    res = model.fit(cov_type=cov_type, cov_kwds=options)
    return inside(res.conf_int(), design.truth[res.params.index])


if __name__ == "__main__":
    args = arguments(__doc__, 500)
    binary, survey = simulate.BinaryOutcome(), Clustered()
    _ = binary.truth, survey.truth  # computed once here, and not in every task
    cases = {
        "controlled effects at M = 0 and 1; DGP1, n = 2,000": controlled,
        "effects by tercile of the missing confounder; Linear, n = 3,000": terciles,
        "risk ratios; BinaryOutcome, n = 1,500": partial(ratios, binary),
        "weights, 60 clusters in 15 strata; about 2,000 rows": partial(
            clustered, survey, "cluster"
        ),
        "the same, ignoring the clusters": partial(clustered, survey, "robust"),
    }
    rows = [[name, span(repeat(args, case).mean(axis=0))] for name, case in cases.items()]
    show(f"{args.reps} samples of each", ["case", "coverage"], rows)
