"""Cross-fitting with the defaults at n = 2,000, and its time beside DoubleML's."""

import time
import warnings

import numpy as np
from common import arguments, model_of, show, span, study

import medshadow as ms
from medshadow import simulate

DESIGNS = {
    "DGP1": simulate.DGP1(),
    "DGP2": simulate.DGP2(),
    "noise": simulate.DGP1(noise=47),
    "wide": simulate.Wide(),
}


def accuracy(args, name):
    methods = {"SIO": {}, "default": {"method": "dml"}}
    if name in ("DGP1", "DGP2"):
        methods["minimax"] = {"method": "dml", "nu": "minimax"}
    result = study(args, DESIGNS[name], 2000, methods)
    assert (result.fits["error"] == "").all()
    sio, *others = (result.summary_frame().loc[method] for method in methods)
    for nu, dml in zip(list(methods)[1:], others, strict=True):
        worst = (abs(dml["bias"]) / dml["sd"]).max()
        ratio = span(dml["rmse"] / sio["rmse"], ".2f")
        yield [name, nu, span(dml["coverage"]), f"{worst:.2f}", ratio, span(sio["coverage"])]


def seconds(function):
    times = []
    for _ in range(3):
        start = time.perf_counter()
        function()
        times.append(time.perf_counter() - start)
    return f"{np.median(times):.2f}"


def timing():
    from doubleml import DoubleMLData, DoubleMLIRM
    from sklearn.ensemble import HistGradientBoostingClassifier, HistGradientBoostingRegressor
    from sklearn.linear_model import LogisticRegression, Ridge

    warnings.simplefilter("ignore")
    sample = DESIGNS["noise"].draw(2000, seed=0)
    models = [model_of(sample), ms.mediation(sample.formula, sample.full)]
    data = DoubleMLData(sample.full, "Y", "T", sample.formula.split("| ")[2].split(" + "))
    fold = np.arange(2000) % 5
    splits = [(np.flatnonzero(fold != k), np.flatnonzero(fold == k)) for k in range(5)]
    boosted = {"max_iter": 50, "max_depth": 3}
    learners = {
        "ridge and logistic": (Ridge(), LogisticRegression()),
        "boosted trees": (
            HistGradientBoostingRegressor(**boosted),
            HistGradientBoostingClassifier(**boosted),
        ),
    }

    def row(name, regressor, classifier):
        def irm():
            DoubleMLIRM(
                data, regressor, classifier, draw_sample_splitting=False
            ).set_sample_splitting(splits).fit()

        options = {"regressor": regressor, "classifier": classifier, "folds": fold}
        return [
            f"{name}, one split",
            *(seconds(lambda m=m: m.fit("dml", **options)) for m in models),
            seconds(irm),
        ]

    rows = [["defaults, three splits", *(seconds(lambda m=m: m.fit("dml")) for m in models), ""]]
    rows += [row(name, *pair) for name, pair in learners.items()]
    header = ["learners", "with missing values", "full data", "DoubleML IRM, full data"]
    show("Seconds for one fit with 50 covariates", header, rows)


if __name__ == "__main__":
    args = arguments(__doc__, 300, [*DESIGNS, "time"])
    if rows := [row for name in args.only if name in DESIGNS for row in accuracy(args, name)]:
        header = ["design", "nu", "coverage", "largest bias / SD", "RMSE / SIO's", "SIO's coverage"]
        show(f"{args.reps} samples of each", header, rows)
    if "time" in args.only:
        timing()
