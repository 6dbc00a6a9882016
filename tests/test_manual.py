import re

import pytest

import medshadow as ms
from tests.manual import PAGES, ROOT, with_real_output

FIGURE = re.compile(r"-?\d+\.\d+(?:e[-+]\d+)?")


def split(text):
    """Return a page's words and its decimal figures."""
    return " ".join(FIGURE.sub("#", text).split()), [float(f) for f in FIGURE.findall(text)]


@pytest.mark.parametrize(
    "page", [p for p in PAGES if "```python" in p.read_text("utf-8")], ids=lambda p: p.name
)
def test_the_examples_print_what_the_page_shows(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    shown = page.read_text("utf-8")
    (words, figures), (real_words, real_figures) = split(shown), split(with_real_output(shown))
    assert real_words == words
    # Random streams, and with them imputations, may differ between versions of a dependency.
    assert real_figures == pytest.approx(figures, rel=0.02, abs=0.03)


def test_links_lead_to_files():
    for page in PAGES:
        for target in re.findall(r"\]\((?!http)([^)#]+)", page.read_text("utf-8")):
            assert (page.parent / target).exists(), (page.name, target)


def test_every_public_name_is_documented():
    reference, warnings = (
        (ROOT / "docs" / name).read_text("utf-8") for name in ("api.md", "warnings.md")
    )
    for name in ms.__all__:
        if not name.endswith("Error"):
            assert name in (warnings if name.endswith("Warning") else reference)
