"""Mask BMI in the NHANES sleep data, by BMI itself, and compare with the full-data answer."""

from functools import partial

import numpy as np
from common import arguments, repeat, show

import medshadow as ms
from medshadow.simulate.base import chance

FULL = ms.datasets.nhanes_sleep()
FORMULA = FULL.attrs["formula"]
SCORE = (FULL["bmi"] - FULL["bmi"].mean()) / FULL["bmi"].std()
METHODS = ["SIO", "CCA", "MI", "MI with the shadow"]


def estimates(slope, rng):
    hidden = chance(rng, slope * SCORE - 0.5)
    model = ms.mediation(FORMULA, FULL.assign(bmi=FULL["bmi"].mask(hidden)), shadow="reported_bmi")
    imputed = [model.fit("mi", imputations=10, auxiliary=use, seed=rng) for use in (False, True)]
    return [fit.params for fit in (model.fit(), model.fit("cca"), *imputed)]


if __name__ == "__main__":
    args = arguments(__doc__, 500)
    answer = ms.mediation(FORMULA, FULL).fit().params
    rows = []
    for slope in (0.5, 1.0):
        gaps = repeat(args, partial(estimates, slope)) - answer.to_numpy()
        typical, root = np.median(abs(gaps), axis=0), np.sqrt((gaps**2).mean(axis=0))
        for method, *figures in zip(METHODS, typical, root, strict=True):
            rows.append([slope, method, *map("{:.3f} ({:.3f})".format, *figures)])
    title = f"Median (root mean square) distance from the full-data {answer.round(3).to_dict()}"
    show(title, ["log odds per SD of BMI", "method", *answer.index], rows)
