"""Results that users stored must open in every later release.

`python -m tests.test_stored` adds the file for the current format. Run it with the oldest
pandas and numpy that are supported, whose pickles the newer ones read.
"""

import gzip
import pickle
from pathlib import Path

import numpy as np
import pytest

import medshadow as ms
from medshadow.results.base import FORMAT
from tests.helpers import model_of, quietly

STORED = Path(__file__).parent / "stored"


def figures(results):
    return results.summary_frame().to_numpy().tolist()


def store():
    sample = ms.simulate.CategoricalConfounder().draw(250, seed=0)
    model = model_of(sample, weights=1 + sample.data["B"])
    design = {"groups": np.arange(250) % 25, "reps": 20, "interval": "bca"}
    sieve = ms.Sieves(odds=ms.BSpline(), outcome="~ T * M + G + np.exp(W)")
    res = model.fit()
    fits = [
        res,
        res.subgroups("W", 2),
        res.controlled_effect(0),
        model.fit(sieve=sieve, cov_type="bootstrap", cov_kwds=design, seed=0),
        model.fit("mi", imputations=3, seed=0),
        model.fit("dml", repeats=1, seed=0),
    ]
    reports = [res.diagnostics(), res.sensitivity("rho", [0.1]), ms.compare(fits[:1])]
    reports += [res.contrast("log(NIE / ATE)"), res.t_test([[1, 0, 0]]), res.wald_test("NIE")]
    content = pickle.dumps(([(fit, figures(fit)) for fit in fits], reports), protocol=4)
    (STORED / f"format-{FORMAT}.pickle.gz").write_bytes(gzip.compress(content, mtime=0))


@pytest.mark.parametrize("version", range(1, FORMAT + 1))
def test_every_stored_format_opens_whole(version):
    fits, reports = pickle.loads(
        gzip.decompress((STORED / f"format-{version}.pickle.gz").read_bytes())
    )
    for results, expected in fits:
        np.testing.assert_allclose(figures(results), expected, rtol=1e-8)
        assert "synthetic" in str(results.summary(title="synthetic"))
    assert all(map(str, reports))
    first = fits[0][0]
    assert len(first.weights) == len(first.influence) == 250
    with quietly():
        assert (abs(first.model.fit().params - first.params) < first.bse).all()
        assert len(fits[3][0].subgroups("B").params) == 6


def test_a_later_format_is_refused(res, monkeypatch):
    monkeypatch.setattr("medshadow.results.base.FORMAT", FORMAT + 1)
    stored = pickle.dumps(res)
    monkeypatch.undo()
    with pytest.raises(ms.DataError, match="Upgrade"):
        pickle.loads(stored)


if __name__ == "__main__":
    with quietly():
        store()
