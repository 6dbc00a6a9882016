"""Published figures, on complete data with additive linear models."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from statsmodels.duration.survfunc import SurvfuncRight

import medshadow as ms
from medshadow.inference.scales import evalue
from tests.helpers import r_dataset

LINEAR = {"sieve": "baron-kenny"}


@pytest.fixture(scope="module")
def media():
    return ms.mediation("reaction ~ `import` + pmi | cond", r_dataset("psych", "Tal_Or")).fit(
        **LINEAR
    )


def test_hayes_s_parallel_mediators(media):
    expected = [0.1034, 0.2033, 0.1890, 0, 0.4957]
    np.testing.assert_allclose(media.paths("parallel").params, expected, atol=5e-5)
    products = media.coefficients("parallel").params.tail(2)
    np.testing.assert_allclose(products, expected[1:3], atol=5e-5)


def test_the_same_mediators_in_order(media):
    np.testing.assert_allclose(media.paths().params, [0.1034, 0.2520, 0.1402, 0.4957], atol=1e-4)
    serial = media.coefficients().params["a[import]*d[import, pmi]*b[pmi]"]
    assert serial == pytest.approx(0.04875, abs=5e-6)


@pytest.mark.parametrize("treatment", ["T", "age"])
def test_coefficients_are_least_squares_with_hc3_errors(treatment):
    data = ms.datasets.household_survey(full=True).head(400)
    table = ms.mediation(f"Y ~ M | {treatment} | income + male", data).fit().coefficients()
    first, second, total = (
        smf.ols(f"{left} + {treatment} + income + male", data).fit(cov_type="HC3")
        for left in ("M ~ 1", "Y ~ M", "Y ~ 1")
    )
    pairs = [(first, treatment), (second, "M"), (second, treatment), (total, treatment)]
    np.testing.assert_allclose(table.params[:4], [fit.params[name] for fit, name in pairs])
    np.testing.assert_allclose(table.bse[:4], [fit.bse[name] for fit, name in pairs], rtol=1e-3)
    assert table.params["a*b"] == pytest.approx(table.params["c"] - table.params["c'"])
    assert table.joint_significance["a*b"] == table.pvalues[["a", "b"]].max()
    assert table.t_test("c' = 0").pvalue[0] == pytest.approx(table.pvalues["c'"])


def test_interventional_effects_are_regression_with_residuals():
    data = ms.datasets.household_survey(full=True).head(900)
    sieve = ms.Sieves(outcome="~ T * M + health + income", nested="~ T + income")
    res = ms.mediation("Y ~ M | T | income", data, affected="health").fit(sieve=sieve)
    data = data.assign(income=data["income"] - data["income"].mean())
    data["left"] = smf.ols("health ~ T + income", data).fit().resid
    m, y = (smf.ols(f, data).fit().params for f in ("M ~ T + income", "Y ~ T * M + left + income"))
    expected = [m["T"] * (y["M"] + y["T:M"]), y["T"] + y["T:M"] * m["Intercept"]]
    np.testing.assert_allclose(res.params, [*expected, sum(expected)])
    assert list(res.params.index) == ["IIE", "IDE", "OE"]


def test_evalues_are_those_of_r_s_evalue_and_cmaverse():
    np.testing.assert_allclose(
        evalue([10.73, 8.02, 0.80, 0.91]), [20.94777, 15.52336, 1.809017, 1.428571], rtol=1e-6
    )
    data = ms.datasets.household_survey(full=True).head(900)
    res = ms.mediation("Y ~ M | T | income", data).fit()
    d, error = res.params / data["Y"].std(), res.bse / data["Y"].std()
    found = res.evalues()
    np.testing.assert_allclose(found["evalue"], evalue(np.exp(0.91 * d)))
    np.testing.assert_allclose(
        found["evalue_limit"], evalue(np.exp(0.91 * d + 1.78 * error).clip(upper=1))
    )
    binary = ms.mediation("I(Y > 15) ~ M | T | income", data).fit()
    np.testing.assert_allclose(
        binary.evalues()["evalue"], evalue(binary.risk_ratios()["estimate"][:3])
    )


def test_with_no_confounder_survival_is_kaplan_and_meier_s():
    data = r_dataset("survival", "colon").query("etype == 2 and rx != 'Lev'")
    options = {"treated": "Lev+5FU", "horizon": 2200}
    res = ms.mediation("Surv(time, status) ~ 1 | rx", data, **options).fit()
    mean = ms.mediation("Surv(time, status) ~ 1 | rx", data, measure="rmst", **options).fit()
    curves = res.survival_curves([500, 2200]).params
    for name, arm in (("Y1", "Lev+5FU"), ("Y0", "Obs")):
        fit = SurvfuncRight(*(data.loc[data["rx"] == arm, column] for column in ("time", "status")))
        steps = pd.Series(fit.surv_prob, fit.surv_times).loc[:2200]
        row = res.summary_frame().loc[name]
        assert row["estimate"] == pytest.approx(steps.iloc[-1]) == curves[f"{name}[2200]"]
        assert row["std_err"] == pytest.approx(fit.surv_prob_se[len(steps) - 1], rel=0.02)
        assert curves[f"{name}[500]"] == pytest.approx(steps.loc[:500].iloc[-1])
        area = np.diff([0, *steps.index, 2200]) @ np.r_[1, steps]
        assert mean.summary_frame().loc[name, "estimate"] == pytest.approx(area)
