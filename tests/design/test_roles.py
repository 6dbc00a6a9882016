"""Ways of stating the missingness model, and the array constructor."""

import numpy as np
import polars as pl
import pytest

import medshadow as ms
from medshadow import simulate
from tests.helpers import assert_same, errors_in_se, model_of, quietly

SAMPLE = simulate.Linear().draw(800, seed=3)
DATA = SAMPLE.data


def assumed(model):
    with quietly():  # some of these assumptions are false here, and the fit says so
        return " ".join(str(model.fit().summary()).split())


@pytest.mark.parametrize(
    ("options", "text"),
    [
        ({}, "may depend on T, M, Y, X, W, B; not on the shadow Z"),
        ({"shadow": "~ M + Y"}, "may depend on T, X, W, B; not on the shadow M, Y"),
        ({"shadow": None, "missingness": "mar"}, "at random; may depend on T, M, Y, W, B"),
        ({"missingness": "~ X + T + W + Y"}, "may depend on X, T, W, Y; not on the shadow Z"),
    ],
)
def test_the_summary_states_the_missingness_model(options, text):
    assert text in assumed(model_of(SAMPLE, **options))


def test_a_confounder_named_as_shadow_stays_a_confounder():
    text = assumed(ms.mediation("Y ~ M | T | X + W + Z", DATA, shadow="Z"))
    assert "Confounders: X, W, Z" in text
    assert "may depend on T, M, Y, X, W; not on the shadow Z" in text


def test_missingness_alone_makes_shadows_of_what_it_leaves_out():
    sample = simulate.DGP2().draw(2000, seed=0)
    stated = model_of(sample, shadow=None, missingness="~ T + X1 + X2 + X3")
    assert_same(stated.fit(), model_of(sample).fit())


def test_a_modelled_outcome_keeps_the_rows_that_dropping_loses():
    sample = simulate.MissingOutcome().draw(20_000, seed=1)
    modelled = model_of(sample).fit()
    with pytest.warns(ms.DroppedRowsWarning, match="missing='model'"):
        dropping = model_of(sample, missing="drop", shadow="Z")
    assert set(modelled.model.patterns.index) == {"complete", "X", "M", "Y"}
    assert errors_in_se(modelled, sample.truth).max() < 3
    assert dropping.nobs < modelled.nobs == 20_000


@pytest.mark.parametrize(
    "convert",
    [lambda v: v, lambda v: v.to_numpy(), lambda v: v.to_numpy().tolist(), pl.from_pandas],
    ids=["pandas", "numpy", "lists", "polars"],
)
def test_arrays_give_the_formula_s_numbers(convert):
    parts = [DATA["Y"], DATA[["M"]], DATA["T"], DATA[["X", "W", "B"]], DATA["Z"]]
    assert_same(ms.ShadowMediation(*map(convert, parts)).fit(), model_of(SAMPLE).fit())


@pytest.mark.parametrize("shadow", ["~ M + Y", ["M", "Y"], DATA[["M", "Y"]]])
def test_arrays_with_the_model_s_own_variables_as_shadows(shadow):
    model = ms.ShadowMediation(DATA["Y"], DATA["M"], DATA["T"], DATA[["X", "W", "B"]], shadow)
    with quietly():
        assert_same(model.fit(), model_of(SAMPLE, shadow="~ M + Y").fit())


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ((DATA["Y"], DATA["M"][:9], DATA["T"]), "differ in length"),
        ((DATA[["Y", "W"]], DATA["M"], DATA["T"]), "outcome has 2 columns"),
        ((DATA["Y"], DATA["M"], DATA["T"], DATA[["M"]]), "named 'M'"),
        ((DATA["Y"], DATA["M"][::-1], DATA["T"]), "another order"),
        (("Y ~ M | T", DATA, DATA["T"]), "use medshadow.mediation"),
        ((np.zeros((2, 2, 2)), DATA["M"], DATA["T"]), "dimensions"),
    ],
)
def test_bad_arrays(arguments, message):
    with pytest.raises(ms.DataError, match=message):
        ms.ShadowMediation(*arguments)
