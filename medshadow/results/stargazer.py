"""Teaching the package stargazer to read results, whenever it is imported and without importing it.

It knows results only by a register of classes, so ours is entered just after that is created.
"""

from __future__ import annotations

import importlib.machinery
import sys
from typing import Any

from medshadow.results.base import Results

_MODULE = "stargazer.stargazer"


def _extract(results: Results) -> dict[str, Any]:
    limits = results.conf_int()
    blank = ("r2", "r2_adj", "f_p_value", "degree_freedom", "degree_freedom_resid", "f_statistic")
    return dict.fromkeys((*blank, "resid_std_err")) | {
        "dependent_variable": results.model.endog_names,
        "nobs": results.nobs,
        "cov_names": results.params.index.to_numpy(),
        "cov_values": results.params,
        "cov_std_err": results.bse,
        "p_values": results.pvalues,
        "conf_int_low_values": limits[0],
        "conf_int_high_values": limits[1],
    }


def _register(module: Any) -> None:
    getattr(module, "RESULTS_CLASSES", {})[Results] = _extract


class _Loader(importlib.machinery.SourceFileLoader):
    def exec_module(self, module: Any) -> None:
        super().exec_module(module)
        _register(module)


class _Finder:
    """Leaves every other import alone."""

    @staticmethod
    def find_spec(name: str, path: Any = None, target: Any = None) -> Any:
        spec = importlib.machinery.PathFinder.find_spec(name, path) if name == _MODULE else None
        if spec and spec.origin and type(spec.loader) is importlib.machinery.SourceFileLoader:
            spec.loader = _Loader(name, spec.origin)
        return spec


if _MODULE in sys.modules:
    _register(sys.modules[_MODULE])
else:
    sys.meta_path.insert(0, _Finder())
