"""The one-page report, the path diagram, and other packages' tables."""

import itertools
import subprocess
import sys
from html.parser import HTMLParser

import matplotlib.pyplot as plt
import numpy as np
import pytest

import medshadow as ms
from medshadow import simulate
from tests.helpers import quietly

DATA = simulate.Linear().draw(700, seed=0).data
DATA = DATA.assign(
    label=np.where(DATA["Y"] > 1, "high", np.where(DATA["Y"] > 0, "middle", "low")),
    time=np.exp(DATA["Y"] / 4),
    event=np.arange(700) % 4 > 0,
    dose=DATA["T"] + DATA["W"],
    unit=np.arange(700) % 35,
)


class Page(HTMLParser):
    def __init__(self, results, path, **options):
        super().__init__()
        self.tags, self.attributes, self.text = set(), set(), ""
        results.report(path / "report.html", **options)
        self.feed((path / "report.html").read_text("utf-8"))

    def handle_starttag(self, tag, attributes):
        self.tags.add(tag)
        self.attributes |= {name for name, _ in attributes}

    def handle_data(self, data):
        self.text += data


def test_the_page_has_every_part_and_needs_no_other_file(res, tmp_path):
    page = Page(res, tmp_path)
    assert "svg" in page.tags
    assert not page.attributes & {"src", "href"}
    assert "Not shown" not in page.text
    for fit in (res, res.model.fit("cca")):
        assert f"{fit.params['NDE']:.3f}" in page.text
    for words in ("Imputation", "Shadow strength", "E-value", "arXiv:2402.05384", "shadow engel"):
        assert words in page.text


def test_names_stay_text(tmp_path):
    names = {column: f"<b{j} onload='x'>&amp;" for j, column in enumerate("YMTXZ")}
    y, m, t, x, z = names.values()
    res = ms.mediation(f"`{y}` ~ `{m}` | `{t}` | `{x}` + W", DATA.rename(columns=names), [z]).fit()
    page = Page(res, tmp_path, title="<script>")
    assert not page.tags & {"script", *(f"b{j}" for j in range(5))}
    assert all(name in page.text for name in ["<script>", *names.values()])


@pytest.mark.parametrize(
    ("formula", "options", "fit"),
    [
        ("Y ~ 1 | T | X", {}, {}),
        ("Y ~ M | dose | X", {"shift": 0.5}, {}),
        ("Y ~ M + W | T | X", {}, {"cov_type": "cluster", "cov_kwds": {"groups": "unit"}}),
        ("Y ~ M | T | X", {"affected": "W", "absorb": "unit"}, {}),
        ("label ~ M | T | X", {}, {}),
        ("Surv(time, event) ~ M | T | X", {"horizon": 1}, {}),
        ("Y ~ M | T | X", {}, {"method": "dml", "repeats": 1, "seed": 1}),
    ],
    ids=range(7),
)
def test_every_kind_of_fit_has_a_page(formula, options, fit, tmp_path):
    with quietly():
        res = ms.mediation(formula, DATA, "Z", **options).fit(**fit)
    text = Page(res, tmp_path).text
    assert all(name in text for name in res.params.index)
    assert "Shan, Li and Ai" in text


@pytest.mark.parametrize("mediators", [1, 2, 3, 4])
def test_the_diagram_s_labels_fit_and_do_not_collide(mediators):
    rng = np.random.default_rng(1)
    names = [f"hours_of_unpaid_care_work_in_wave_{j}" for j in range(mediators)]
    data = DATA.assign(**{name: DATA["M"] + rng.standard_normal(700) for name in names})
    res = ms.mediation(f"Y ~ {' + '.join(names)} | T | X", data, "Z").fit()
    figure, ax = plt.subplots(figsize=(4, 3))
    res.plot("diagram", ax=ax)
    figure.canvas.draw()
    boxes = [text.get_window_extent().padded(-1) for text in ax.texts if text.get_text()]
    assert len(boxes) > mediators + 2
    assert not any(a.overlaps(b) for a, b in itertools.combinations(boxes, 2))
    assert all(figure.bbox.contains(*corner) for box in boxes for corner in box.corners())


def test_small_effects_keep_their_tick_labels_apart():
    res = ms.mediation("I(Y / 40) ~ M | T | X", DATA, "Z").fit()
    figure, ax = plt.subplots(figsize=(3, 2))
    res.subgroups("X", 3).plot(ax=ax)
    figure.canvas.draw()
    boxes = [label.get_window_extent() for label in ax.get_xticklabels()]
    assert not any(a.overlaps(b) for a, b in itertools.pairwise(boxes))
    assert not ax.get_legend().get_window_extent().overlaps(ax.bbox.padded(-2))


@pytest.mark.parametrize("order", [1, -1])
def test_stargazer_whichever_is_imported_first(order):
    imports = ["import medshadow as ms", "from stargazer.stargazer import Stargazer"][::order]
    code = (
        "res = ms.mediation('Y ~ M | T | income', ms.datasets.household_survey(), 'engel').fit()",
        "table = Stargazer([res, res.paths()])",
        "assert f'({res.bse.NIE:.3f})' in table.render_html() and 'via' in table.render_latex()",
    )
    done = subprocess.run([sys.executable, "-c", "\n".join([*imports, *code])], capture_output=True)
    assert done.returncode == 0, done.stderr.decode()


def test_maketables(res):
    maketables = pytest.importorskip("maketables")
    text = maketables.ETable([res, res.model.fit("cca")]).make(type="tex")
    assert "NIE" in text
    assert f"{res.params['NDE']:.3f}" in text
