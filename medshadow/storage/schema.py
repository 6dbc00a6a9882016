"""The records of the stored format, by the word that marks each in a file.

A file names no class. A class may move or be renamed, and may gain a field that has a default;
renaming or removing a field changes the format.
"""

from __future__ import annotations

import re

from medshadow import errors
from medshadow.design.clusters import Clusters
from medshadow.design.columns import Column
from medshadow.design.dataset import Dataset
from medshadow.design.factors import Factor
from medshadow.design.records import Contrast, DesignMatrices, Duration, Pattern, Term
from medshadow.design.replicates import Replicates
from medshadow.design.roles import Roles
from medshadow.diagnostics.findings import Finding
from medshadow.estimate import ChiSquaredTest, Draws, Estimate, Size
from medshadow.fitting.plan import Fit, Plan
from medshadow.fitting.recipe import Recipe
from medshadow.inference.naming import Quantities
from medshadow.methods.bootstrap import Resampling
from medshadow.methods.dml.options import CrossFit, Unsaved
from medshadow.methods.imputation.imputer import Imputing
from medshadow.report.overview import Overview
from medshadow.report.tables import Table
from medshadow.sieves.families import BSpline, Fourier, Polynomial

RECORDS: dict[str, type] = {
    "basis size": Size,
    "chi-squared test": ChiSquaredTest,
    "clusters": Clusters,
    "column": Column,
    "contrast": Contrast,
    "cross-fitting": CrossFit,
    "data": Dataset,
    "draws": Draws,
    "duration": Duration,
    "estimate": Estimate,
    "factor": Factor,
    "finding": Finding,
    "fit": Fit,
    "imputing": Imputing,
    "matrices": DesignMatrices,
    "overview": Overview,
    "pattern": Pattern,
    "plan": Plan,
    "polynomials": Polynomial,
    "quantities": Quantities,
    "replicates": Replicates,
    "resampling": Resampling,
    "roles": Roles,
    "sieves": Recipe,
    "splines": BSpline,
    "table": Table,
    "term": Term,
    "unsaved learner": Unsaved,
    "waves": Fourier,
}

#: Warnings by their subject, such as "weak shadow".
WARNINGS: dict[str, type] = {
    " ".join(re.findall("[A-Z][a-z]*", category.__name__)[:-1]).lower(): category
    for category in errors.MedshadowWarning.__subclasses__()
    if category.__module__ == errors.__name__
}
