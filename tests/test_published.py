"""The JOBS II experiment, against least squares and the published output of R's mediation."""

import numpy as np
import pytest

import medshadow as ms
from tests.helpers import quietly, r_dataset

CONFOUNDERS = "depress1 + econ_hard + sex + age + occp + marital + nonwhite + educ + income"
NAMES = ["NIE0", "NIE1", "NDE0", "NDE1", "ATE"]


def fit(sieve, engine="formulaic"):
    formula = f"depress2 ~ job_seek | treat | {CONFOUNDERS}"
    with quietly():
        return ms.mediation(formula, r_dataset("mediation", "jobs"), engine=engine).fit(sieve=sieve)


@pytest.mark.parametrize("engine", ["formulaic", "patsy"])
def test_additive_model(engine):
    frame = fit("baron-kenny", engine).summary_frame()
    expected = [-0.013733, -0.013733, -0.036789, -0.036789, -0.050522]
    np.testing.assert_allclose(frame.loc[NAMES, "estimate"], expected, atol=1e-6)
    from_r = [[-0.0318, 0.0033], [-0.1194, 0.0467], [-0.1343, 0.0315]]
    limits = frame.loc[["NIE", "NDE", "ATE"], ["ci_lower", "ci_upper"]].to_numpy()
    assert (abs(limits - from_r) < 0.05 * np.diff(from_r)).all()


def test_model_with_interaction():
    sieve = ms.Sieves(
        outcome=f"~ treat * job_seek + {CONFOUNDERS}", nested=f"~ treat + {CONFOUNDERS}"
    )
    expected = [-0.018543, -0.011741, -0.039272, -0.032470, -0.051013]
    np.testing.assert_allclose(
        fit(sieve).summary_frame().loc[NAMES, "estimate"], expected, atol=1e-6
    )


def test_error_correlation_at_which_the_indirect_effect_vanishes():
    tipping = fit("baron-kenny").sensitivity("rho").tipping_points
    assert tipping.loc["NIE", "estimate"] == pytest.approx(-0.20998, abs=1e-5)
