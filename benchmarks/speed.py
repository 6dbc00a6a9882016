"""The default fit on the survey design, from formula to standard errors, against statsmodels.

(a) is two formula OLS fits with HC1 errors on the full data. (b) is Mediation with 1,000 draws.
"""

import argparse
import time
import tracemalloc

import numpy as np
import statsmodels.formula.api as smf
from common import model_of, show
from statsmodels.stats.mediation import Mediation

from medshadow import simulate

#: Rows, and how many timings to take the median of.
SIZES = {6_519: 101, 1_000_000: 5, 10_000_000: 3}


def ours(sample):
    return model_of(sample).fit().bse


def regressions(sample):
    confounders = sample.formula.split("|")[2]
    return [smf.ols(f"{start} + {confounders}", sample.full) for start in ("Y ~ T * M", "M ~ T")]


def least_squares(sample):
    return [model.fit(cov_type="HC1").bse for model in regressions(sample)]


def mediation(sample):
    return Mediation(*regressions(sample), "T", "M").fit().summary()


def seconds(function, sample):
    start = time.perf_counter()
    function(sample)
    return time.perf_counter() - start


def peak_gigabytes(sample):
    """Return the most that the fit holds at once, above the data."""
    tracemalloc.start()
    ours(sample)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    return peak / 1e9


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--quick", action="store_true", help="skip (b) and ten million rows")
    quick = parser.parse_args().quick
    rows, design = [], simulate.Survey()
    for n, repeats in list(SIZES.items())[: 2 if quick else 3]:
        sample = design.draw(n, seed=0)
        rivals = (ours, least_squares) if n < 10_000_000 else (ours,)
        own, *other = np.median(
            [[seconds(f, sample) for f in rivals] for _ in range(repeats)], axis=0
        )
        if other:
            against = f"{own / other[0]:.2f} x (a), which took {other[0]:.3f} s"
            million = own
        else:
            against = f"{own / million:.1f} x the time for a million"
        if n == design.n and not quick:
            slow = seconds(mediation, sample)
            against += f"; {slow / own:,.0f} times faster than (b), which took {slow:.0f} s"
        rows.append([f"{n:,}", f"{own:.3f}", against, f"{peak_gigabytes(sample):.2f}"])
    show("Median times", ["rows", "seconds", "against", "peak GB above the data"], rows)


if __name__ == "__main__":
    main()
