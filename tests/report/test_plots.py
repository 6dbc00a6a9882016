import matplotlib.pyplot as plt
import numpy as np
import pytest

import medshadow as ms
from medshadow import simulate
from tests.helpers import model_of


@pytest.mark.parametrize("kind", ["effects", "patterns", "response", "weights", "sensitivity"])
def test_plots_take_and_return_axes(kind):
    data = simulate.Linear().draw(500, seed=0).data.rename(columns={"X": r"$\oops$"})
    res = ms.mediation(r"Y ~ M | T | `$\oops$` + W", data, shadow="Z").fit()
    figure, ax = plt.subplots()
    assert res.plot(kind, ax=ax) is ax
    assert ax.has_data()
    figure.canvas.draw()


def test_effects_across_fits(res):
    cca = res.model.fit("cca")
    ax = ms.compare({"SIO": res, "_CCA": cca}).plot()
    np.testing.assert_allclose(ax.lines[1].get_xdata(), cca.params)
    np.testing.assert_allclose(np.array(ax.collections[0].get_segments())[:, :, 0], res.conf_int())
    assert len(ax.get_legend().get_texts()) == 2


def test_the_response_curve_is_the_true_share_complete():
    sample = simulate.CategoricalConfounder().draw(20_000, seed=0)
    ax = model_of(sample).fit().plot("response")
    truth = sample.data["G"].notna().groupby(sample.full["G"]).mean()
    assert [label.get_text() for label in ax.get_xticklabels()] == list(truth.index)
    np.testing.assert_allclose(ax.lines[1].get_ydata(), truth, atol=0.03)


def test_patterns_and_subgroups(res):
    assert [bar.get_width() for bar in res.plot("patterns").patches] == res.model.patterns.tolist()
    groups = res.subgroups("male")
    np.testing.assert_allclose(groups.plot().lines[0].get_xdata(), groups.params[::2])


def test_plots_that_do_not_apply(res):
    with pytest.raises(ms.OptionError, match="no response weights"):
        res.model.fit("cca").plot("weights")
    with pytest.raises(ms.OptionError, match="Did you mean 'income'"):
        res.plot("response", variable="incme")
