import numpy as np
import pytest
import statsmodels.formula.api as smf

import medshadow as ms
from medshadow import simulate
from medshadow.arrays import whitener
from tests.helpers import assert_same, errors_in_se, model_of, quietly

SAMPLE = simulate.DGP1().draw(3000, seed=8)


@pytest.mark.parametrize(
    "sieve",
    [
        "quadratic",
        "cubic",
        "spline",
        "fourier",
        ms.BSpline(knots=1),
        ms.Sieves(odds=ms.Fourier(1), outcome=ms.Polynomial(3), nested=ms.BSpline()),
        ms.Sieves(link="double-exponential"),
        ms.Sieves(selection="paper"),
        ms.Sieves(
            outcome="~ M + bs(X1, df=4) + poly(X2, 2) + X3", nested="~ X1 + I(X1**2) + X2 + X3"
        ),
    ],
    ids=str,
)
def test_every_kind_of_basis_recovers_the_truth(sieve):
    with quietly():
        res = model_of(SAMPLE).fit(sieve=sieve)
    assert res.converged
    assert errors_in_se(res, SAMPLE.truth).max() < 3.5
    assert res.bse.max() < 0.5


def test_a_quadratic_preset_is_the_quadratic_formula():
    model = ms.mediation("Y ~ M | T | X1 + X3", SAMPLE.full)
    written = ms.Sieves(
        outcome="~ (M + X1 + X3)**2 + I(M**2) + I(X1**2)", nested="~ X1 * X3 + I(X1**2)"
    )
    assert_same(model.fit(sieve="quadratic"), model.fit(sieve=written))


def test_baron_kenny_with_two_mediators_is_the_sum_of_products():
    full = simulate.TwoMediators().draw(seed=1).full
    res = ms.mediation("Y ~ M + M2 | T | X + W", full).fit(sieve="baron-kenny")
    outcome = smf.ols("Y ~ T + M + M2 + X + W", full).fit().params
    paths = [outcome[m] * smf.ols(f"{m} ~ T + X + W", full).fit().params["T"] for m in ("M", "M2")]
    np.testing.assert_allclose(res.params[["NIE", "NDE"]], [sum(paths), outcome["T"]])


def test_the_chosen_sizes_are_shown_and_grow_with_the_sample():
    small, large = (model_of(simulate.DGP1().draw(n, seed=1)).fit() for n in (600, 20_000))
    sizes = [res.sieve_sizes.groupby("space")["columns"].max() for res in (small, large)]
    assert set(sizes[0].index) == {"odds", "instruments", "outcome", "nested"}
    assert (sizes[1] > sizes[0])[["odds", "instruments"]].all()
    assert large.diagnostics().bases.loc["outcome", "columns"] == sizes[1]["outcome"]


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"sieve": "quadratc"}, "Did you mean 'quadratic'"),
        ({"sieve": 2}, "sieve must be"),
        ({"sieve": ms.Sieves(nested="~ M")}, "nested basis cannot use 'M'"),
        ({"sieve": ms.Sieves(odds="~ Z1")}, "odds basis cannot use 'Z1'"),
        ({"sieve": ms.Sieves(outcome="~ X1")}, "must use a mediator"),
        ({"penalty": -1}, "penalty must be"),
        ({"penalty": np.nan}, "penalty must be"),
    ],
)
def test_bad_choices(options, message):
    with pytest.raises(ms.MedshadowError, match=message):
        model_of(SAMPLE).fit(**options)


@pytest.mark.parametrize("seed", range(10))
def test_whitening_skips_exactly_the_redundant_variables(seed):
    rng = np.random.default_rng(seed)
    values = rng.standard_normal((12, 50)) * 10.0 ** rng.integers(-2, 3, (12, 1))
    redundant = sorted(rng.choice(np.arange(1, 12), 3, replace=False))
    for j in redundant:
        values[j] = rng.standard_normal(j) / values[:j].std(axis=1) @ values[:j]
    white, kept = whitener(values @ values.T)
    assert sorted(set(range(12)) - set(kept)) == redundant
    np.testing.assert_allclose(white @ values @ values.T @ white.T, np.eye(9), atol=1e-8)
