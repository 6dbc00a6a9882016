"""Draw the synthetic household survey: python datasets/build_survey.py

A class should see a typical sample, so this takes the first seed at which least squares on
the *full* data puts both natural effects within half a standard error of the truth.
"""

import itertools
from pathlib import Path

import medshadow as ms

TARGET = Path(__file__).parents[1] / "medshadow" / "datasets" / "household_survey.csv"
COLUMNS = ["Y", "M", "T", "age", "male", "size", "married", "health", "houses", "income", "engel"]


def is_typical(sample):
    formula = sample.formula.replace("income", "np.log(income)")
    full = ms.mediation(formula, sample.full).fit(sieve="linear", penalty=0)
    return (abs(full.params - sample.truth) / full.bse)[["NIE", "NDE"]].max() < 0.5


if __name__ == "__main__":
    design = ms.simulate.Survey()
    seed = next(s for s in itertools.count() if is_typical(design.draw(seed=s)))
    sample = design.draw(seed=seed)
    frame = sample.full[COLUMNS].assign(withheld=sample.data["income"].isna().astype(int))
    frame = frame.round({"Y": 2, "income": 0, "engel": 3})
    frame.to_csv(TARGET, index=False, float_format="%.10g", lineterminator="\n")
    print("seed", seed)
