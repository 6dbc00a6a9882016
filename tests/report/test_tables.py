import csv
import io
import re
import shutil
import subprocess
from xml.etree import ElementTree

import numpy as np
import pandas as pd
import pytest
from statsmodels.iolib.summary2 import summary_col

import medshadow as ms
from medshadow import simulate
from tests.helpers import model_of

SAMPLE = simulate.Linear().draw(800, seed=0)
ODD = {"Y": "=cmd|x", "M": "a_b 5% & <b>", "X": "@$x^2 #{1}~", "W": "*w* [y](z)"}


@pytest.fixture(scope="module")
def odd():
    formula = "`{Y}` ~ `{M}` | T | `{X}` + `{W}`".format(**ODD)
    return ms.mediation(formula, SAMPLE.data.rename(columns=ODD), shadow="Z").fit()


@pytest.fixture(scope="module")
def fits(res):
    return {"SIO": res, "CCA": res.model.fit("cca")}


def row(text, label):
    return next(line for line in text.splitlines() if line.startswith(label)).split()[1:]


def test_the_summary_shows_the_sample_patterns_and_figures(res):
    text = str(res.summary())
    complete = int((res.weights > 0).sum())
    assert f"6,519, of which {complete:,} complete" in text
    assert row(text, "income")[0] == f"{6519 - complete:,}"
    shown = np.array(row(text, "NDE "))[[1, 2, 5, 6]].astype(float)
    np.testing.assert_allclose(
        shown, [res.params["NDE"], res.bse["NDE"], *res.conf_int().loc["NDE"]], atol=5e-4
    )
    assert "<table" in res.summary()._repr_html_()


@pytest.mark.parametrize("scale", [1e-6, 1e-3, 1, 1e3, 1e6, 1e9, -1e-80])
def test_any_scale_shares_one_format_and_fits_the_page(scale):
    long = "a_very_long_name_" * 6
    data = SAMPLE.data.assign(Y=SAMPLE.data["Y"] * scale).rename(columns={"X": long})
    res = ms.mediation(f"Y ~ M | T | {long} + W", data, shadow="Z").fit()
    for report in (res.summary(), res.diagnostics(), res.subgroups("W", 2).summary()):
        assert max(map(len, str(report).splitlines())) <= 80
    cells = np.array(row(str(res.summary()), "NIE "))[[1, 5, 6]]
    assert (
        len({re.sub(r"^-?\d+|\d|[-+]", lambda m: "d" * (m.start() > 0), cell) for cell in cells})
        == 1
    )
    np.testing.assert_allclose(
        cells.astype(float), [res.params["NIE"], *res.conf_int().loc["NIE"]], rtol=0.02
    )


def test_names_stay_text_in_html(odd):
    page = ElementTree.fromstring(odd.summary(title="<i>").as_html())
    assert not page.findall(".//b") + page.findall(".//i")
    assert all(name in "".join(page.itertext()) for name in ODD.values())


def test_names_stay_text_in_csv(odd):
    cells = [cell for line in csv.reader(io.StringIO(odd.summary().as_csv())) for cell in line]
    assert "'=cmd|x" in cells
    assert not [cell for cell in cells if re.match(r"[=@+]|-\D", cell)]
    assert ODD["M"] in cells


def test_names_stay_text_in_markdown(odd):
    text = odd.summary().as_markdown()
    assert r"=cmd\|x" in text
    assert "a_b 5% &amp; &lt;b>" in text
    assert r"\*w\* [y\](z)" in text


def test_names_stay_text_in_latex(odd):
    assert r"a\_b 5\% \& \textless{}b\textgreater{}" in odd.summary().as_latex()


@pytest.mark.skipif(not shutil.which("pdflatex"), reason="needs pdflatex")
def test_latex_compiles(odd, fits, tmp_path):
    tiny = model_of(SAMPLE, SAMPLE.data.assign(Y=SAMPLE.data["Y"] * 1e-7)).fit()
    tables = [odd.summary(), odd.diagnostics().summary(), tiny.summary()]
    tables += [ms.compare({"[a]": odd, "*b": odd}, layout="rows", stars=True, title="5% of _")]
    tables += [ms.compare(fits, show="se", stars=True)]
    body = "\\clearpage".join(table.as_latex() for table in tables)
    start = r"\documentclass{article}\usepackage{booktabs}\begin{document}"
    (tmp_path / "t.tex").write_text(start + body + r"\end{document}")
    done = subprocess.run(
        ["pdflatex", "-halt-on-error", "t.tex"],
        cwd=tmp_path,
        capture_output=True,
        text=True,
        stdin=subprocess.DEVNULL,
    )
    assert done.returncode == 0, done.stdout[-800:]


def test_compare_with_standard_errors_stars_labels_and_sizes(fits):
    table = ms.compare(fits, show="se", stars=True, labels={"NIE": "Indirect"}, decimals=2)
    text = table.as_text()
    assert row(text, "Indirect") == [f"{fit.params['NIE']:.2f}***" for fit in fits.values()]
    assert f"({fits['CCA'].bse['ATE']:.2f})" in text
    assert row(text, "Observations") == [f"{fit.nobs:,}" for fit in fits.values()]
    assert all(rule in table.as_latex() for rule in (r"\toprule", r"\midrule", r"\bottomrule"))


def test_compare_with_intervals_contrasts_and_rows(fits):
    table = ms.compare(
        fits, ["NIE", "NIE - NDE", "Prop. mediated"], layout="rows", alpha=0.1, decimals=3
    )
    lower, upper = fits["CCA"].contrast("NIE - NDE").conf_int(0.1)
    assert f"[{lower:.3f}, {upper:.3f}]" in " ".join(row(table.as_text(), "CCA"))
    saved = pd.read_csv(io.StringIO(table.as_csv()), index_col=["fit", "effect"])
    np.testing.assert_allclose(saved, table.summary_frame())


def test_compare_carries_warnings_over(res):
    with pytest.warns(ms.SmallSampleWarning):
        small = ms.mediation("Y ~ M | T", SAMPLE.full.head(30)).fit()
    assert "(2) SIO gave SmallSampleWarning" in str(ms.compare([res, small]))


@pytest.mark.parametrize(
    "arguments", [{"fits": {}}, {"fits": {"a": 1}}, {"show": "sd"}, {"labels": {"x": "y"}}]
)
def test_bad_comparisons(fits, arguments):
    with pytest.raises(ms.OptionError):
        ms.compare(**{"fits": fits, **arguments})


def test_statsmodels_summary_col(fits):
    text = str(
        summary_col(
            list(fits.values()),
            stars=True,
            model_names=list(fits),
            info_dict={"N": lambda r: r.nobs},
        )
    )
    assert row(text, "NIE") == [f"{fit.params['NIE']:.4f}***" for fit in fits.values()]
    assert "6519" in text
