"""Past a limit, the refusal comes before the memory is taken."""

import tracemalloc

import numpy as np
import pandas as pd
import pytest

import medshadow as ms

ROWS = 6000
RNG = np.random.default_rng(0)
NAMES = [f"x{j}" for j in range(40)]
DATA = pd.DataFrame(RNG.standard_normal((ROWS, 43)), columns=["Y", "M", "Z", *NAMES]).assign(
    T=np.arange(ROWS) % 2, a=np.arange(ROWS) % 400, b=np.arange(ROWS) // 20, id=np.arange(ROWS)
)
HOLES = DATA.assign(**{name: DATA[name].mask(RNG.random(ROWS) < 0.5) for name in NAMES[:8]})
SUM = " + ".join(NAMES)


@pytest.mark.parametrize(
    ("confounders", "data", "options", "message"),
    [
        ("C(id)", DATA, {}, "Levels of"),
        ("C(a):C(b)", DATA, {}, "Columns that the formula produces"),
        (SUM, DATA, {"sieve": "cubic"}, "Columns in one basis"),
        ("bs(x0, df=100000)", DATA, {}, "Columns of bs"),
        (f"({SUM})**9", DATA, {}, "Terms that the formula expands to"),
        (" * ".join(NAMES), DATA, {}, "Terms that the formula expands to"),
        ("(" * 200 + "x0" + ")" * 200, DATA, {}, "Nested brackets"),
        ("x0 + " * 20_000 + "x1", DATA, {}, "Characters"),
        (SUM, HOLES, {}, "Missingness patterns"),
    ],
    ids=lambda value: value[:20] if isinstance(value, str) else "",
)
def test_refused_at_once(confounders, data, options, message):
    tracemalloc.start()
    try:
        with pytest.raises(ms.LimitError, match=f"{message}.*limit"):
            ms.mediation(f"Y ~ M | T | {confounders}", data, "Z", nonignorable="all").fit(**options)
        assert tracemalloc.get_traced_memory()[1] < 30e6
    finally:
        tracemalloc.stop()


@pytest.mark.parametrize(
    "expression", ["NIE + " * 400 + "NIE", "(" * 60 + "NIE" + ")" * 60], ids=len
)
def test_expressions(res, expression):
    with pytest.raises(ms.LimitError, match="limit"):
        res.contrast(expression)


def test_what_users_bring_is_within_the_limits():
    data = DATA.assign(county=np.arange(ROWS) // 60)
    res = ms.mediation(f"Y ~ M | T | C(county) + {SUM}", data).fit()
    assert (abs(res.tvalues) < 3.5).all()
