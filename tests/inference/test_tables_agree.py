"""A table agrees with itself, and a sensitivity curve with its fit."""

import numpy as np
import pandas as pd
import pytest

import medshadow as ms
from medshadow import simulate
from tests.helpers import model_of, quietly


@pytest.mark.parametrize("interval", ["percentile", "bca"])
@pytest.mark.parametrize("seed", range(3))
def test_a_bootstrap_interval_excludes_zero_just_above_its_p_value(interval, seed):
    model = model_of(simulate.Linear().draw(150, seed=seed))
    with quietly():
        res = model.fit(cov_type="bootstrap", cov_kwds={"reps": 199, "interval": interval}, seed=1)
    for alpha in (0.01, 0.05, 0.1, 0.3):
        frame = res.summary_frame(alpha).dropna()
        excludes = (frame["ci_lower"] > 0) | (frame["ci_upper"] < 0)
        assert excludes.equals(frame["pvalue"] < alpha)
    limits = res.conf_int()
    assert (abs(limits.mean(axis=1) - res.params) < 0.8 * res.bse).all()
    assert res.t_test("NIE = 0").pvalue == pytest.approx(res.pvalues["NIE"])


def test_bca_gives_way_where_its_limits_would_lie_beyond_the_draws():
    model = model_of(simulate.Linear().draw(200, seed=1))
    with quietly():
        bca, plain = (
            model.fit(cov_type="bootstrap", cov_kwds={"reps": 21, "interval": kind}, seed=2)
            for kind in ("bca", "percentile")
        )
    (note,) = (note for note in bca.notes if "BCa" in note)
    same = [name for name in bca.params.index if name in note]
    pd.testing.assert_frame_equal(bca.conf_int().loc[same], plain.conf_int().loc[same])


def test_the_proportion_has_no_test_of_its_own(res):
    assert res.summary_frame().loc["Prop. mediated", ["statistic", "pvalue"]].isna().all()
    assert "nan" not in str(res.summary()).lower()


def test_two_levels_of_many_show_the_rows_in_each_arm(survey):
    with quietly():
        res = ms.mediation("Y ~ M | health | income", survey, "engel", treated=4, control=2).fit()
    rows = survey["health"].value_counts()
    assert f"{rows[4]:,} treated and {rows[2]:,} control" in " ".join(str(res.summary()).split())


def test_rho_passes_through_the_fit_with_the_treated_arm_s_slope():
    rng = np.random.default_rng(0)
    x, t, e, u = rng.standard_normal((4, 40_000))
    t, rho = 1.0 * (t + 0.3 * x > 0), 0.4
    m = 0.8 * t + 0.5 * x + e
    y = 0.3 * t + (0.9 * t - 0.6) * m + x + rho * e + np.sqrt(1 - rho**2) * u
    res = ms.mediation("Y ~ M | T | X", pd.DataFrame({"Y": y, "M": m, "T": t, "X": x})).fit()
    curve = res.sensitivity("rho", [rho, 0.9])
    assert curve.table.loc[("NIE", 0.0), "estimate"] == pytest.approx(res.params["NIE"])
    assert curve.table.loc[("NIE", rho), "estimate"] == pytest.approx(0.8 * 0.3, abs=0.03)
    tipping = 0.7 / np.hypot(0.7, np.sqrt(1 - rho**2))
    assert curve.tipping_points.loc["NIE", "estimate"] == pytest.approx(tipping, abs=0.02)


def test_f_test_is_the_wald_statistic_over_its_degrees_of_freedom(res):
    wald, f = res.wald_test("NIE = NDE = 0"), res.f_test("NIE = NDE = 0")
    assert (f.fvalue, f.df_num) == (pytest.approx(wald.statistic / 2), 2)
    assert f.pvalue == pytest.approx(wald.pvalue)
    assert res.df_model == len(res.params) - 1  # the ATE is the sum of the others
