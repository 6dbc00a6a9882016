"""Coverage of the further estimands, outcomes and covariances, on a new design for every seed."""

from functools import partial

import numpy as np
import pandas as pd
import variants
from common import arguments, repeat, show, span
from random_designs import figures

import medshadow as ms
from medshadow.parallel import run_all


def fitted(design, edit=None, formula=None, fit=None, **more):
    """Draw a sample and fit it. `edit` changes the frame, and `formula` the formula."""
    frame, written, options, covariance = design.draw()
    frame, written = (edit(frame) if edit else frame), (formula(written) if formula else written)
    covariance = fit(frame) if fit else covariance
    return ms.mediation(written, frame, **options | more).fit(progress=False, **covariance)


def continuous(new):
    design = new(variants.Continuous)
    yield "continuous, per unit", design, design.per_unit(), partial(fitted, design)
    yield "continuous, a shift", design, design.shifted(), partial(fitted, design, shift=0.5)
    truth = design.natural(design.population(), 0.5, -0.5)
    yield "continuous, two doses", design, truth, partial(fitted, design, doses=(-0.5, 0.5))


def mediators(new):
    design = new(variants.TwoMediators)
    truth = design.paths()
    yield "ordered paths", design, truth["ordered"], lambda: fitted(design).paths()
    yield "parallel paths", design, truth["parallel"], lambda: fitted(design).paths("parallel")
    fit = partial(fitted, design, formula=lambda f: f.replace("M + N", "N"), affected="M")
    yield "an affected confounder", design, truth["affected"], fit


def parts(new):
    design = new(variants.Variant)
    value, truth = design.four_way()
    yield "four-way", design, truth, lambda: fitted(design).four_way(value)
    fit = partial(fitted, design, formula=lambda f: f.replace("~ M", "~ 1"))
    design.on_r[1] = 0  # M is no part of this model, so it must not bear on who responds
    yield "no mediator", design, design.truth()[["ATE"]], fit


def outcomes(new):
    design = new(variants.Durations)
    for design.measure in ("survival", "rmst"):
        fit = partial(fitted, design, horizon=design.horizon, measure=design.measure)
        yield f"durations: {design.measure}", design, design.truth(), fit
    design = new(variants.Categories)
    yield "three categories", design, design.truth(), partial(fitted, design)


def absorbed(new):
    for label, size in (("6 to 40", None), ("3", 3)):
        design = new(variants.Groups, size=size)
        label = f"absorbed groups of {label} complete rows"
        yield label, design, design.truth(), partial(fitted, design, absorb="unit")


def jackknife(frame):
    units = frame["unit"].unique()
    kept = (frame["unit"].to_numpy()[:, None] != units) * len(units) / (len(units) - 1)
    weights = kept * np.reshape(frame.get("w", 1.0), (-1, 1))
    return {"cov_type": "replicate", "cov_kwds": {"weights": weights, "method": "JK1"}}


def collapsed(frame):
    frame = frame.drop(columns=["unit", "region"]).assign(Z0=(2 * frame["Z0"]).round())
    return frame.value_counts(dropna=False).reset_index()


def covariances(new):
    design = new(variants.Variant, clusters=30)
    yield "30 jackknife replicates", design, design.truth(), partial(fitted, design, fit=jackknife)
    design = new(variants.TwoWay)
    both = {"cov_type": "cluster", "cov_kwds": {"groups": ["unit", "period"]}}
    yield "two-way clusters", design, design.truth(), partial(fitted, design, fit=lambda _: both)
    design = new(variants.Discrete)
    fit = partial(fitted, design, collapsed, freq_weights="count")
    yield "frequency weights", design, design.truth(), fit


def one_design(part, seed):
    def new(kind, **knobs):
        return kind(seed, largest=8000, **knobs)

    return [row | {"design": seed[1]} for case in part(new) for row in figures(*case)]


def rejections(a, b, rng):
    frame, formula, options, _ = variants.Textbook(rng, a, b).draw()
    model = ms.mediation(formula, frame, **options)
    res, linear = model.fit(), model.fit(sieve="baron-kenny")
    joint = res.coefficients().joint_significance["a*b"]
    return np.array([res.pvalues["NIE"], linear.pvalues["NIE"], joint]) < 0.05


def coverage(args, chosen):
    rows, tasks = [], [(args.seed, j) for j in range(args.reps)]
    for part in chosen:
        found = run_all(partial(one_design, part), tasks, args.jobs, None, part.__name__)
        for label, table in pd.DataFrame([r for own in found for r in own]).groupby(
            "fit", sort=False
        ):
            fits = table.dropna(subset="effect").astype({"covers": bool})
            by_effect, warned = fits.groupby("effect")["covers"].mean(), fits["warnings"] != ""
            bias = abs((fits["miss"] / fits["std_err"]).groupby(fits["effect"]).mean()).max()
            figures = [span(by_effect), f"{bias:.2f}", f"{warned.mean():.0%}"]
            rows.append([label, *figures, len(table) - len(fits)])
    header = ["case", "coverage", "largest bias / SE", "warned", "refused"]
    show(f"{args.reps} designs of each", header, rows)


if __name__ == "__main__":
    known = {p.__name__: p for p in (continuous, mediators, parts, outcomes, absorbed, covariances)}
    args = arguments(__doc__, 600, [*known, "power"])
    coverage(args, [known[name] for name in args.only if name in known])
    if "power" in args.only:
        rows = [
            [a, b, *map("{:.3f}".format, repeat(args, partial(rejections, a, b)).mean(axis=0))]
            for a, b in ((0.3, 0.2), (0.3, 0), (0, 0.2))
        ]
        header = ["a", "b", "default NIE", '"baron-kenny" NIE', "joint significance"]
        show("Rejections at 5%, with 500 rows", header, rows)
