"""Inputs that could be misread: each gives its clean twin's numbers, or a cure that does."""

import ast
import re

import duckdb
import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pyreadstat
import pytest

import medshadow as ms
from medshadow import simulate
from tests.helpers import assert_same, quietly

SAMPLE = simulate.Linear().draw(900, seed=3)
DATA, SCORE, GONE = SAMPLE.data, SAMPLE.full["X"], SAMPLE.data["X"].isna()
PAY = (300 * np.exp(0.5 * SCORE)).round()
BANDS = pd.qcut(SCORE, 4, labels=["low", "lower middle", "upper middle", "high"]).astype(str)


def fit(data=DATA, formula="Y ~ M | T | X + W", **options):
    with quietly():
        return ms.mediation(formula, data, "Z", **options).fit()


def advised(data, **options):
    """Return the `na_values` that the warning about `data` gives as its cure."""
    with pytest.warns(ms.MissingCodeWarning) as caught:
        ms.mediation("Y ~ M | T | X + W", data, "Z", **options)
    return ast.literal_eval(re.search(r"na_values=(\{.*\})", str(caught[0].message))[1])


@pytest.mark.parametrize(
    ("values", "code"),
    [
        (SCORE, -999),
        (SCORE, 99.99),
        (PAY - 200, -9),
        (PAY * 400, 999999),
        (PAY, 9998),
        (pd.qcut(SCORE, 5, labels=False) + 1, 7 + 2 * (np.arange(900) % 2)),
        (pd.qcut(SCORE, 11, labels=False), 77),
        *((BANDS, words) for words in ("Prefer not to say", "DON\u2019T KNOW", "No answer.")),
        *((BANDS, words) for words in ("I'd rather not say", "Refused/Don't know", "Declined")),
    ],
    ids=range(13),
)
def test_a_code_for_missing_is_named_and_its_cure_works(values, code):
    coded = DATA.assign(X=values.where(~GONE, code))
    assert_same(fit(coded, na_values=advised(coded)), fit(DATA.assign(X=values.where(~GONE))))


@pytest.mark.parametrize("name", ["Y", "M", "Z"])
def test_codes_are_seen_in_every_role(name):
    coded = DATA.assign(**{name: DATA[name].mask(np.arange(900) < 30, -99)})
    assert advised(coded) == {name: [-99]}


@pytest.mark.parametrize(
    "values",
    [
        pd.qcut(SCORE, 7, labels=False) - 3,
        pd.qcut(SCORE, 9, labels=False) + 1,
        (45 + 14 * SCORE).round(),
        (4 * SCORE).round(),
        (80 + 12 * SCORE).round().clip(upper=99),
        BANDS.replace({"low": "No income", "high": "Other/unknown"}),
    ],
    ids=range(6),
)
def test_real_values_that_look_like_codes_get_no_warning(values):
    assert ms.MissingCodeWarning not in fit(DATA.assign(X=values.where(~GONE))).warnings


def test_gaps_erased_before_the_call_leave_the_shadow_unused():
    dummies = pd.get_dummies(BANDS.mask(GONE), drop_first=True).set_axis(list("abc"), axis=1)
    with pytest.warns(ms.UnusedShadowWarning, match="get_dummies"):
        ms.mediation("Y ~ M | T | a + b + c", DATA.join(dummies), "Z").fit()
    assert not ms.mediation("Y ~ M | T | X + W", SAMPLE.full).fit().warnings


@pytest.mark.parametrize("suffix", ["dta", "sav"])
def test_an_amount_with_a_labelled_code_stays_an_amount(suffix, tmp_path):
    path, data = tmp_path / f"survey.{suffix}", DATA.assign(X=PAY.mask(GONE, -9).astype("int32"))
    if suffix == "dta":
        data.to_stata(path, value_labels={"X": {-9: "Refused"}}, write_index=False)
    else:
        pyreadstat.write_sav(data, str(path), variable_value_labels={"X": {-9: "Refused"}})
    read = pd.read_stata(path) if suffix == "dta" else pd.read_spss(path)
    with pytest.raises(ms.DataError, match=re.escape("na_values={'X': ['Refused']}")):
        fit(read)
    assert_same(fit(read, na_values={"X": ["Refused"]}), fit(DATA.assign(X=PAY.mask(GONE))))


def test_sas_transport_zeros_are_zeros(tmp_path):
    data = DATA.assign(W=(3 * DATA["W"]).round().clip(lower=0))
    pyreadstat.write_xport(data, str(tmp_path / "survey.xpt"), file_format_version=5)
    read, formula = pd.read_sas(tmp_path / "survey.xpt"), "Y ~ M | T | X + I(W > 0)"
    assert_same(fit(read, formula), fit(data, formula))
    with pytest.raises(ms.MedshadowError, match=r"np\.log\(W\)"):
        fit(read, "Y ~ M | T | X + np.log(W)")


@pytest.mark.parametrize("term", ["I(X.fillna(0))", "np.nan_to_num(X)", "I(X.isna())"])
def test_filling_inside_a_formula_is_refused(term):
    with pytest.raises(ms.FormulaError, match="X"):
        fit(formula=f"Y ~ M | T | W + {term}")


def controlled(terms, engine):
    model = ms.mediation("Y ~ M | T | X + W", DATA, "Z", engine=engine)
    sieve = ms.Sieves(outcome=f"~ T * ({terms}) + X + W")
    return model.fit(sieve=sieve).controlled_effect(1.0)


@pytest.mark.parametrize("engine", ["formulaic", "patsy"])
def test_a_term_means_the_same_on_counterfactual_rows(engine):
    for terms in ("M + I(center(M) * center(M))", "scale(M) + I(scale(M) ** 2)", "poly(M, 2)"):
        assert_same(controlled(terms, engine), controlled("M + I(M ** 2)", engine))
    for terms in ("I(M - M.mean())", "I(M / M.std())", "I(M.rank())"):
        with pytest.raises(ms.FormulaError, match="rows"):
            controlled(terms, engine)


@pytest.mark.parametrize("engine", ["formulaic", "patsy"])
@pytest.mark.parametrize("term", ["C(T, Treatment(1))", "C(T, levels=[1, 0])"])
def test_a_declared_reference_is_the_control(term, engine):
    assert_same(fit(formula=f"Y ~ M | {term} | X + W", engine=engine), fit(control=1))


@pytest.mark.parametrize("engine", ["formulaic", "patsy"])
@pytest.mark.parametrize(
    ("term", "values"),
    [
        ("exp10(Y / 9)", 10 ** (DATA["Y"] / 9)),
        ("exp2(Y / 9)", 2 ** (DATA["Y"] / 9)),
        ("log10(Y + 20)", np.log10(DATA["Y"] + 20)),
        ("scale(Y)", (DATA["Y"] - DATA["Y"].mean()) / DATA["Y"].std()),
        ("I(Y + (B & T))", DATA["Y"] + DATA["B"] * DATA["T"]),
    ],
    ids=range(5),
)
def test_built_in_functions_are_numpy_s(term, values, engine):
    whole = DATA.astype({"B": int, "T": int}).assign(arm=DATA["T"])
    found = fit(whole, f"{term} ~ M | arm | X + W", engine=engine)
    assert_same(found, fit(DATA.assign(Y=values)))


def test_an_outcome_coded_one_and_two_is_sent_to_its_risk_ratio():
    high = (DATA["Y"] > 1).astype(int)
    with pytest.raises(ms.OptionError) as caught:
        fit(DATA.assign(Y=1 + high)).risk_ratios()
    cure = re.search(r"I\(.*?\)", str(caught.value))[0]
    followed = fit(DATA.assign(Y=1 + high), f"{cure} ~ M | T | X + W").risk_ratios()
    pd.testing.assert_frame_equal(followed, fit(DATA.assign(Y=high)).risk_ratios())


def test_bracketed_losses_are_not_told_to_lose_their_sign():
    text = DATA["W"].map(lambda value: f"({-value:.2f})" if value < 0 else f"{value:.2f}")
    with pytest.raises(ms.DataError, match=r"negative|minus"):
        fit(DATA.assign(W=text))


COUNTY = pd.Series(100 + np.arange(900) % 25).astype(str)


@pytest.mark.parametrize(
    "convert",
    [
        lambda frame: frame,
        pl.from_pandas,
        pa.Table.from_pandas,
        pa.RecordBatch.from_pandas,
        lambda frame: pa.Table.from_pandas(frame).to_reader(),
        duckdb.from_df,
    ],
    ids=["pandas", "polars", "table", "batch", "reader", "duckdb"],
)
def test_a_declared_category_is_a_factor_in_every_frame_library(convert):
    formula, declared = "Y ~ M | T | X + county", DATA.assign(county=COUNTY.astype("category"))
    assert_same(fit(convert(declared), formula), fit(DATA.assign(county="c" + COUNTY), formula))


def test_row_order_never_sets_the_reference():
    arms = pl.from_pandas(DATA.assign(T=DATA["T"].map({0: "no", 1: "yes"})))
    for descending in (False, True):
        frame = arms.sort("T", descending=descending).with_columns(pl.col("T").cast(pl.Categorical))
        assert_same(fit(frame), fit())


def test_the_model_owns_what_it_uses():
    data = DATA.assign(unit=np.arange(900) % 40)
    model = ms.mediation("Y ~ M | T | X + W", data, "Z")
    before = model.fit(cov_type="cluster", cov_kwds={"groups": "unit"})
    data.loc[:400, ["Y", "unit"]] = 0
    assert_same(model.fit(cov_type="cluster", cov_kwds={"groups": "unit"}), before)


def test_a_dot_is_the_remaining_columns():
    assert_same(fit(formula="Y ~ M | T | ."), fit(formula="Y ~ M | T | X + W + B"))
    assert_same(fit(formula="Y ~ M | T | . - B"), fit())
    weighted = DATA.assign(w=1 + DATA["B"])
    assert fit(weighted, "Y ~ M | T | .", weights="w").model.formula.count("w") == 0


def test_a_regression_formula_is_shown_its_three_parts():
    with pytest.raises(ms.FormulaError, match=re.escape("Y ~ M | T | X")):
        fit(formula="Y ~ T + M + X")


def test_ids_that_differ_only_in_their_encoding_are_one_level():
    town = pd.Series(np.array(["Li\u00e8ge", "Gent", "Mons"])[np.arange(900) % 3])
    typed = town.mask(np.arange(900) == 3, "Lie\u0300ge ")
    assert_same(*(fit(DATA.assign(town=ids), absorb="town") for ids in (town, typed)))
