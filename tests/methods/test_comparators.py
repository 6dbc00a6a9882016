import numpy as np
import pytest
from scipy import stats

import medshadow as ms
from medshadow import simulate
from tests.helpers import assert_same, errors_in_se, model_of, quietly


def test_complete_case_analysis_is_a_fit_to_the_complete_rows():
    sample = simulate.DGP1().draw(seed=0)
    res = model_of(sample).fit("cca")
    assert_same(res, ms.mediation(sample.formula, sample.data.dropna()).fit())
    assert res.nobs == len(sample.data.dropna())


def test_imputations_are_pooled_by_rubin_s_rules():
    sample = simulate.Linear().draw(500, seed=0)
    res = model_of(sample).fit("mi", sieve="quadratic", imputations=6, seed=1)
    fits = []
    for version in res._fit.plan.versions(res._fit.dataset):
        filled = sample.data.assign(X=version.columns["X"].values)
        assert filled["X"].isin(sample.data["X"].dropna()).all()
        assert (filled["X"] == sample.data["X"]).sum() == sample.data["X"].count()
        fits.append(ms.mediation(sample.formula, filled).fit(sieve="quadratic"))
    estimates = np.array([fit.params for fit in fits])
    within, between = np.mean([fit.bse**2 for fit in fits], axis=0), estimates.var(axis=0, ddof=1)
    total = within + (1 + 1 / 6) * between
    df = 5 * (1 + within / ((1 + 1 / 6) * between)) ** 2
    np.testing.assert_allclose(res.params, estimates.mean(axis=0))
    np.testing.assert_allclose(res.bse**2, total)
    np.testing.assert_allclose(res.conf_int()[1] - res.params, stats.t.ppf(0.975, df) * total**0.5)


class AtRandom(simulate.Linear):
    def outcome(self, d, t):
        return 0.5 * t + 0.6 * d["M"] + 0.8 * d["X"] + d["_y"]

    def log_odds(self, d):
        return -0.5 + 0.8 * d["Y"] * d["T"]


def test_imputation_is_right_when_data_are_missing_at_random():
    sample = AtRandom().draw(8000, seed=2)
    with quietly():
        model, full = model_of(sample), ms.mediation(sample.formula, sample.full).fit().params
        assert errors_in_se(model.fit("mi", imputations=5, seed=0), full).max() < 2
        assert errors_in_se(model.fit("cca"), full).max() > 5


@pytest.mark.parametrize("design", [simulate.CategoricalConfounder(), simulate.MissingOutcome()])
def test_imputation_is_seeded_and_leaves_numpy_s_state_alone(design):
    model, state = model_of(design.draw(600, seed=0)), np.random.get_state()[1].copy()
    first, again, other = (model.fit("mi", imputations=3, seed=seed) for seed in (1, 1, 2))
    assert first.params.equals(again.params)
    assert not first.params.equals(other.params)
    assert (np.random.get_state()[1] == state).all()


def test_with_bmi_masked_sio_lands_nearest_the_full_data_answer():
    full = ms.datasets.nhanes_sleep()
    formula = full.attrs["formula"]
    answer, rng, gaps = ms.mediation(formula, full).fit().params, np.random.default_rng(0), []
    for _ in range(4):
        hidden = rng.logistic(size=len(full)) < (full["bmi"] - 30) / 7 - 0.5
        model = ms.mediation(formula, full.assign(bmi=full["bmi"].mask(hidden)), "reported_bmi")
        with quietly():
            gaps.append([model.fit(method).params - answer for method in ("sio", "cca")])
    sio, cca = np.square(gaps).mean(axis=(0, 2))
    assert sio < cca
