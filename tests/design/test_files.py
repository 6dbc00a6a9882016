"""A CSV file as people and spreadsheets save it, through read_csv and a fit."""

import io
import re

import pandas as pd
import pytest

import medshadow as ms
from medshadow import simulate
from tests.helpers import assert_same, quietly

_DATA = simulate.Linear().draw(seed=0).data.round(2)
_DATA = _DATA.assign(
    T=_DATA["T"].map({0: "no", 1: "yes"}),
    B=_DATA["B"].map({0: "town", 1: "farm"}),
    X=(20_000 + 4_000 * _DATA["X"]).round(),
)
TEXT = _DATA.to_csv(index=False, lineterminator="\n", float_format="%g")
HEADER, BODY = TEXT.split("\n", 1)


def fit(text):
    with quietly():
        return ms.mediation("Y ~ M | T | X + W + B", pd.read_csv(io.StringIO(text)), "Z").fit()


def with_income(form):
    return _DATA.assign(X=_DATA["X"].map(form.format, na_action="ignore")).to_csv(index=False)


def gaps_as(token):
    return _DATA.to_csv(index=False, na_rep=token)


@pytest.mark.parametrize(
    "text",
    [
        TEXT.replace("\n", "\r\n"),
        "\ufeff" + TEXT,
        TEXT + ",,,,,,\n" * 3,
        TEXT.replace("\n", "\n\n"),
        TEXT.replace("\n", ",\n"),
        HEADER + "\n" + BODY.replace("town", " town ", 9).replace("yes", "yes\u00a0", 5),
        HEADER + "\n" + BODY.upper(),
        _DATA.to_csv(index=False, quoting=1),
        TEXT.replace("farm", "cafe\u0301", 3).replace("farm", "caf\u00e9"),
        gaps_as("NA"),
        gaps_as("#N/A"),
    ],
    ids=range(11),
)
def test_the_clean_result(text):
    assert_same(fit(text), fit(TEXT))


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        (_DATA.to_csv(index=False, decimal=","), "decimal="),
        (_DATA.to_csv(index=False, decimal=",", sep=";", quoting=1).replace(",", "."), "sep="),
        (with_income("{:,.0f}"), "thousands="),
        (with_income("${:.0f}"), "remove the currency"),
        (gaps_as("."), "na_values={'X': ['.']}"),
        (gaps_as(" "), "na_values={'X': ['']}"),
        (TEXT.replace("town", "Town", 3), "differ only by case"),
        (TEXT.replace("town", "town.", 1), "'town' and 'town.'"),
        (HEADER.lower() + "\n" + BODY, "Did you mean 'y'"),
        (TEXT.replace(",", ", "), "Did you mean ' Y'"),
        ("Household survey,,,,,,\n" + TEXT, "skiprows="),
        ("Household survey\n" + TEXT, "skiprows="),
        (TEXT + TEXT, "levels 'T', 'no', 'yes'"),
    ],
    ids=lambda value: value if len(value) < 30 else "",
)
def test_an_error_that_names_the_cause(text, cause):
    with pytest.raises(ms.MedshadowError, match=re.escape(cause)):
        fit(text)
