"""Forward selection of terms for a sequence of weighted regressions with growing histories."""

from __future__ import annotations

import copy
import math
from collections.abc import Callable, Sequence
from dataclasses import replace

import numpy as np

from medshadow import tuning
from medshadow.arrays import Floats, Ints, effective_size, whitener
from medshadow.design.records import Terms
from medshadow.sieves.atoms import Atom, Candidate, Selection
from medshadow.sieves.candidates import Curves, Products
from medshadow.sieves.workspace import Workspace

#: How many of the best-scoring candidates are built and tested at a time.
_SHORTLIST = 12
#: How many full shortlists may yield nothing before a search ends.
_RETRIES = 6
#: Scores are rough, so candidates are tested from this share of the threshold on.
_LENIENCE = 0.75
_REDUNDANT = 1e-8


def _handicap(candidate: Candidate) -> float:
    return sum(tuning.HANDICAPS.get(atom.kind, 0.0) for atom in candidate)


class Search:
    """Holds the columns in so far, orthonormal under the weights, and the candidates on offer."""

    def __init__(
        self,
        work: Workspace,
        rows: Ints,
        weights: Floats,
        units: Ints | None = None,
        sweep: Callable[[Floats], Floats] | None = None,
        absorbed: int = 0,
        precise: bool = False,
    ) -> None:
        """`units` are the rows' clusters; `sweep` takes out `absorbed` fixed effects.

        `precise` says that a row's error is the smaller the greater its weight.
        """
        self.precise = precise
        self.work, self.rows, self.units, self.sweep = work, rows, units, sweep
        self.weights = weights / weights.mean()
        self.root, self.size = np.sqrt(self.weights), effective_size(weights)
        self.spare = len(rows) - absorbed
        self.columns = (self.root / np.linalg.norm(self.root))[None]
        self.curves: list[Curves] = []
        self.products = Products(work, rows, self.weights)
        self.chosen: list[Candidate] = []
        self.crowded_out: Candidate | None = None
        #: The variable whose products with other candidates are offered too.
        self.modifier: Atom | None = None

    @property
    def selection(self) -> Selection:
        """What has been chosen."""
        return Selection(tuple(self.chosen), crowded_out=self.crowded_out)

    def fork(self) -> Search:
        """Return a search that goes on from here by itself."""
        twin = copy.copy(self)
        twin.curves, twin.products = list(map(copy.copy, self.curves)), copy.copy(self.products)
        twin.chosen = list(self.chosen)
        return twin

    def enter(self, terms: Terms, kind: str = "linear") -> None:
        """Put `terms` in the regression, as they are or "tamed", and offer functions of them."""
        features = self.work.features(terms)
        if not features:
            return
        atoms = [Atom(feature.term, feature.column, kind) for feature in features]
        self.force([(atom,) for atom in atoms])
        self.products.extend([replace(atom, kind="tamed") for atom in atoms])
        if curved := [a for a, f in zip(atoms, features, strict=True) if f.highest_power > 1]:
            smooth = self.work.design.treatment.name
            self.curves.append(Curves(self.work, curved, self.rows, self.weights, smooth))

    def force(self, candidates: Sequence[Candidate]) -> Floats:
        """Put candidates in the regression untested; return the new orthonormal columns."""
        columns = self._orthogonal(self._build(candidates))
        added = whitener(columns @ columns.T)[0] @ columns if len(columns) else columns
        self.columns = np.vstack([self.columns, added])
        return added

    def inherit(self, candidates: Sequence[Candidate]) -> None:
        """Start from terms that were chosen elsewhere."""
        candidates = [c for c in candidates if c not in self.chosen and self.work.monomials([c])]
        self.chosen += candidates
        self._allow_for(self.force(candidates), candidates)

    def select(self, target: Floats, room: int = tuning.MOST_TERMS, noise: float = 0.0) -> float:
        """Add the best candidate for `target` while its chi-squared exceeds 2 log(candidates).

        Returns the share of the target's variance that is left. `noise` times that variance is
        added to the error's, for a target that is a fit and has lost its own.
        """
        room = min(room, max(int((self.size - len(self.columns)) / tuning.ROWS_PER_TERM), 2))
        residual = self._orthogonal(self._scaled(target[None]))[0]
        start, tried, retries = residual @ residual, set(self.chosen), _RETRIES
        total = max(
            float(self.weights @ (target - self.weights @ target / len(target)) ** 2), 1e-300
        )
        floor = noise * total / len(target)
        offered = self.products.count + sum(int((c.norms > c.floor).sum()) for c in self.curves)
        offered *= 1 if self.modifier is None else 2
        threshold = 2 * math.log(max(offered, tuning.FEWEST_CANDIDATES))
        while residual @ residual > _REDUNDANT * start and self.spare > len(self.columns) + 2:
            variance = floor + residual @ residual / (self.spare - len(self.columns))
            shortlist = self._shortlist(residual, variance, threshold, tried)
            before, known = len(self.columns), len(self.chosen)
            columns = self._orthogonal(self._build(shortlist))
            norms = np.einsum("ij,ij->i", columns, columns)
            open_, handicaps = norms > 0, np.array(list(map(_handicap, shortlist)))
            while open_.any() and residual @ residual > _REDUNDANT * start:
                left = np.einsum("ij,ij->i", columns, columns)
                open_ &= left > _REDUNDANT * norms
                gains = (columns @ residual) ** 2 / np.where(open_, left, np.inf)
                variance = floor + residual @ residual / max(self.spare - len(self.columns), 1)
                open_ &= gains > _LENIENCE * threshold * variance
                if not open_.any():
                    break
                merits = np.where(open_, gains / variance - handicaps, -np.inf)
                # Of equal merits, take the first on the list, whatever rounding says.
                j = int((merits >= merits.max() - 1e-9 * abs(merits.max())).argmax())
                open_[j], column = False, columns[j] / np.sqrt(left[j])
                tried.add(shortlist[j])
                statistic = self._statistic(column, residual, floor)
                if statistic <= threshold + tuning.HANDICAP_IN_TEST * handicaps[j]:
                    continue
                if not room:
                    if statistic > tuning.CROWDED_OUT * threshold:
                        self.crowded_out = shortlist[j]
                    return float(residual @ residual / total)
                room -= 1
                self.chosen.append(shortlist[j])
                self.columns = np.vstack([self.columns, column])
                residual = residual - (column @ residual) * column
                columns -= np.outer(columns @ column, column)
            if len(self.chosen) == known:
                # Near twins of chosen terms can fill the list with scores that do not hold up.
                if len(shortlist) < _SHORTLIST or not (retries := retries - 1):
                    break
                tried.update(shortlist)
            self._allow_for(self.columns[before:], self.chosen[known:])
        return float(residual @ residual / total)

    def strongest(self, targets: Floats, number: int) -> list[Atom]:
        """Return the variables on offer, chosen curves included, most correlated with `targets`."""
        scaled = self._scaled(targets)
        scaled /= np.maximum(np.linalg.norm(scaled, axis=1, keepdims=True), 1e-300)
        order = np.argsort(-self.products.scores(scaled * self.root), kind="stable")
        return [self.products.atoms[j] for j in order[:number]]

    def _shortlist(
        self, residual: Floats, variance: float, threshold: float, tried: set[Candidate]
    ) -> list[Candidate]:
        terms, least = residual * self.root, _LENIENCE * threshold * variance
        views: list[tuple[Candidate, Floats]] = [((), terms)]
        if self.modifier is not None:
            values = self._values([(self.modifier,)])[0]
            values -= self.weights @ values / len(values)
            views.append(
                ((self.modifier,), terms * values / np.sqrt(self.weights @ values**2 / len(values)))
            )
        scores: dict[Candidate, float] = {}
        for extra, view in views:
            found = [
                pair for curves in self.curves for pair in curves.best(view, least, _SHORTLIST // 2)
            ]
            for score, candidate in [*found, *self.products.best(view, least, 2 * _SHORTLIST)]:
                product = tuple(sorted((*extra, *candidate)))
                needed = least + _LENIENCE * tuning.HANDICAP_IN_TEST * _handicap(product) * variance
                if product not in tried and score > needed:
                    scores[product] = max(score, scores.get(product, 0.0))
        best = sorted(scores, key=lambda c: _handicap(c) - scores[c] / variance)[:_SHORTLIST]
        return sorted(best, key=lambda c: (len(c), any(a.cut for a in c), c))

    def _allow_for(self, columns: Floats, candidates: Sequence[Candidate]) -> None:
        for curves in self.curves if len(columns) else ():
            curves.allow_for(columns * self.root)
        bent = (a for c in candidates for a in c if a.kind in ("hinge", "step"))
        if added := [atom for atom in dict.fromkeys(bent) if atom not in self.products.atoms]:
            self.products.extend(added)

    def _statistic(self, column: Floats, residual: Floats, floor: float) -> float:
        """Return a unit column's chi-squared, under the larger of the usual and a robust variance.

        With clusters it adds what a shared error in each would contribute (Moulton).
        """
        slope = column @ residual
        left, spare = residual - slope * column, max(self.spare - len(self.columns) - 1, 1)
        robust = ((column * left / np.maximum(1 - column * column, 0.05)) ** 2).sum()
        # A term that rests on a few heavy rows fits them exactly, which the robust variance misses.
        heavy = 1.0 if self.precise else max(column * column @ self.weights, 1.0)
        variance = max(heavy * (left @ left), robust * len(left)) / spare
        if self.units is not None:
            totals = np.bincount(self.units, self.weights)
            pairs = totals @ totals - self.weights @ self.weights
            shared = max(self._between(residual), 0) / max(pairs, 1e-300)
            means = np.array([np.bincount(self.units, row * self.root) for row in self.columns])
            used = (means**2 / np.maximum(totals, 1e-300)).sum()
            shared /= max(1 - used / np.count_nonzero(totals), 0.1)
            variance += shared * max(self._between(column), 0)
        return float(slope**2 / max(variance + floor, 1e-300))

    def _between(self, values: Floats) -> float:
        """Return the sum of weighted products over pairs of rows in one cluster."""
        assert self.units is not None
        terms = values * self.root
        return float((np.bincount(self.units, terms) ** 2).sum() - terms @ terms)

    def _values(self, candidates: Sequence[Candidate]) -> Floats:
        values = np.ones((len(candidates), len(self.rows)))
        for row, candidate in zip(values, candidates, strict=True):
            for atom in candidate:
                row *= self.work.values(atom, self.rows)
        return values

    def _scaled(self, values: Floats) -> Floats:
        values = values - (values @ self.weights / len(self.weights))[:, None]
        if self.sweep and len(values):
            swept = self.sweep(values)
            values = swept * (swept.var(axis=1) > _REDUNDANT * values.var(axis=1))[:, None]
        return values * self.root

    def _build(self, candidates: Sequence[Candidate]) -> Floats:
        return self._scaled(self._values(candidates))

    def _orthogonal(self, values: Floats) -> Floats:
        """Return what the regression leaves of `values`; exactly zero if that is rounding."""
        before = np.einsum("ij,ij->i", values, values)
        values -= (values @ self.columns.T) @ self.columns
        values[np.einsum("ij,ij->i", values, values) <= _REDUNDANT * before] = 0
        return values
