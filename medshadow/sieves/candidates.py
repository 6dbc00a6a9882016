"""Scoring every candidate term against a residual, without building the candidates.

A score is the fall in the weighted sum of squares that the candidate would bring. It allows for
the candidate's own variable and for terms already chosen, so it is a guide and not a test.
"""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import replace

import numpy as np
from scipy import sparse

from medshadow import tuning
from medshadow.arrays import Floats, Ints
from medshadow.sieves.atoms import Atom, Candidate
from medshadow.sieves.features import Feature
from medshadow.sieves.workspace import Workspace

#: A candidate is not scored if others explain all but this share of it.
_REDUNDANT = 1e-6


def _ratio(sums: Floats, norms: Floats, floor: Floats | float) -> Floats:
    return np.divide(sums * sums, norms, out=np.zeros(sums.shape), where=norms > floor)


class Curves:
    """Powers, hinges and steps of some variables. A step's score is a cumulative sum of bins."""

    def __init__(
        self, work: Workspace, atoms: Sequence[Atom], rows: Ints, weights: Floats, smooth: str
    ) -> None:
        """`smooth` names a term that gets no steps."""
        self.work, self.atoms, self.rows = work, atoms, rows
        values = np.array([work.values(replace(atom, kind="tamed"), rows) for atom in atoms])
        self.knots = np.array([_knots(work, replace(atom, kind="tamed")) for atom in atoms])
        knots = self.knots.shape[1]
        self.bins = np.array([_bins(row, k) for row, k in zip(values, self.knots, strict=True)])
        places = (
            self.bins + (knots + 1) * np.arange(len(atoms), dtype=np.int32)[:, None]
        ).T.ravel()
        starts = len(atoms) * np.arange(len(rows) + 1, dtype=np.int32)
        self._binned = [
            sparse.csc_array((data, places, starts), ((knots + 1) * len(atoms), len(rows)))
            for data in (np.ones(values.size), values.T.ravel())
        ]
        self.values = values
        #: Whether every value of a variable is a knot, so that no better cut lies between two.
        self._exact = self.knots[:, -1] >= values.max(axis=1)
        self.powers: list[Candidate] = []
        columns, norms = list[Floats](), list[Floats]()
        for atom, tamed in zip(atoms, values, strict=True):
            candidates, own = zip(*self._powers(atom, tamed), strict=True)
            self.powers += candidates
            columns.append(_about_line(np.array(own), work.values(atom, rows), weights))
            norms.append(np.square(own) @ weights)
        self._columns = np.vstack(columns)
        powers = np.array([np.hstack(norms), np.square(self._columns) @ weights])
        self._norms(weights, powers, np.array([a.term == smooth for a in atoms]))

    def _powers(self, atom: Atom, values: Floats) -> Iterator[tuple[Candidate, Floats]]:
        raw, tamed = replace(atom, kind="linear"), replace(atom, kind="tamed")
        square = values * values
        yield (tamed,) * 2, square
        yield (tamed,) * 3, square * values
        if self.work.feature(raw) is not self.work.feature(tamed):
            own = self.work.values(raw, self.rows)
            yield ((tamed,), values) if atom == raw else ((raw,), own)
            yield (raw,) * 2, own * own

    def _norms(self, weights: Floats, powers: Floats, smooth: np.ndarray) -> None:
        """Find each candidate's sum of squares about its own variable's line."""
        knots, total = self.knots, weights.sum()
        (size, counts), (first, _) = self._above(np.array([weights, np.ones(len(weights))]))
        binned = np.array(
            [
                np.bincount(b, v * v * weights, knots.shape[1] + 1)
                for b, v in zip(self.bins, self.values, strict=True)
            ]
        )
        second, mean = (
            np.cumsum(binned[:, :0:-1], axis=1)[:, ::-1],
            (self.values @ weights / total)[:, None],
        )
        spread = np.maximum(binned.sum(axis=1, keepdims=True) - total * mean**2, 1e-300)
        hinges, past = second - 2 * knots * first + knots**2 * size, first - knots * size
        self.floor = _REDUNDANT * np.r_[size.ravel(), hinges.ravel(), powers[0]]
        shared = np.array([first - mean * size, second - knots * first - mean * past])
        steps = size - size**2 / total - shared[0] ** 2 / spread
        hinges -= past**2 / total + shared[1] ** 2 / spread
        #: The slope of each step and hinge on its own variable.
        self._slopes = shared / spread
        usable = np.minimum(counts, len(weights) - counts) >= tuning.SUPPORT
        usable[:, 1:] &= knots[:, 1:] > knots[:, :-1]
        self.norms = np.r_[
            (steps * usable * ~smooth[:, None]).ravel(), (hinges * usable).ravel(), powers[1]
        ]

    def _above(self, terms: Floats) -> list[Floats]:
        """Return totals above each knot: of `terms`, and of `terms` times the variable."""
        sums = (
            (binned @ terms.T).T.reshape(len(terms), len(self.atoms), -1) for binned in self._binned
        )
        return [np.cumsum(part[..., :0:-1], axis=-1)[..., ::-1] for part in sums]

    def sums(self, terms: Floats) -> Floats:
        """Return the product with `terms` of what each candidate adds to its variable's line.

        The candidates are steps, hinges, then powers.
        """
        steps, first = self._above(terms)
        line = (terms @ self.values.T)[..., None]
        bent = (steps - self._slopes[0] * line, first - self.knots * steps - self._slopes[1] * line)
        parts = (*bent, terms @ self._columns.T)
        return np.hstack([part.reshape(len(terms), -1) for part in parts])

    def allow_for(self, directions: Floats) -> None:
        """Take out of each norm what some new orthonormal columns, times the weights, explain."""
        self.norms = self.norms - (self.sums(directions) ** 2).sum(axis=0)

    def best(self, terms: Floats, least: float, most: int) -> Iterator[tuple[float, Candidate]]:
        """Yield what scores over `least`: powers, and `most` variables' best step or hinge."""
        scores = _ratio(self.sums(terms[None])[0], self.norms, self.floor)
        bent = scores[: 2 * self.knots.size].reshape(-1, self.knots.shape[1])
        tops = bent.max(axis=1)
        for place in np.argsort(-tops)[: min(most, int((tops > least).sum()))]:
            (kind, j), k = divmod(int(place), len(self.atoms)), int(bent[place].argmax())
            if kind == 0 and not self._exact[j]:
                row = self._best_cut(j, k, terms)
            else:
                row = int(np.where(self.bins[j] <= k, self.values[j], -np.inf).argmax())
            atom = self.atoms[j]
            cut = self.work.terms[atom.term].values[atom.column, self.work.order[self.rows[row]]]
            yield tops[place], (Atom(atom.term, atom.column, ("step", "hinge")[kind], float(cut)),)
        for j in np.flatnonzero(scores[bent.size :] > least).tolist():
            yield scores[bent.size + j], self.powers[j]

    def _best_cut(self, j: int, k: int, terms: Floats) -> int:
        """Return the row, in the two bins beside a knot, above which the residual jumps most."""
        near = np.flatnonzero((self.bins[j] == k) | (self.bins[j] == k + 1))
        near = near[np.argsort(self.values[j, near])]
        values, beyond = self.values[j, near], self.bins[j] > k + 1
        sums = terms @ beyond + terms[near].sum() - np.cumsum(terms[near])
        counts = beyond.sum() + len(near) - 1 - np.arange(len(near))
        usable = np.r_[values[1:] > values[:-1], False]
        usable &= np.minimum(counts, len(terms) - counts) >= tuning.SUPPORT
        return int(near[(abs(sums) * usable).argmax()])


def _about_line(columns: Floats, line: Floats, weights: Floats) -> Floats:
    """Return what a regression on `line` leaves of `columns`."""
    shares = weights / weights.sum()
    line = line - line @ shares
    slopes = columns @ (line * shares) / max(line**2 @ shares, 1e-300)
    return columns - (columns @ shares)[:, None] - np.outer(slopes, line)


def _knots(work: Workspace, atom: Atom) -> Floats:
    """Return values at even quantiles of the complete rows, or every value if there are few."""
    if atom not in work.searched:
        if "rows" not in work.searched:
            work.searched["rows"] = work.thinned([work.complete])[0]
        ordered = np.sort(work.values(atom, work.searched["rows"]))
        number = int(np.clip(len(ordered) // tuning.ROWS_PER_KNOT, *tuning.KNOTS))
        distinct = ordered[:-1][ordered[1:] > ordered[:-1]]
        work.searched[atom] = (
            np.r_[distinct, np.full(number - len(distinct), ordered[-1])]
            if len(distinct) <= number
            else ordered[np.arange(1, number + 1) * len(ordered) // (number + 1)]
        )
    return work.searched[atom]


def _bins(values: Floats, knots: Floats) -> Ints:
    return (values > knots[:, None]).sum(axis=0, dtype=np.uint8)


class Products:
    """Each variable, and the product of each pair. Single precision is enough to rank them."""

    def __init__(self, work: Workspace, rows: Ints, weights: Floats) -> None:
        self.work, self.rows, self._weights = work, rows, weights.astype(np.float32)
        self.atoms: list[Atom] = []
        self._features: list[Feature] = []
        self._values = np.ones((1, len(rows)), np.float32)
        self._norms = np.zeros((1, 1))

    def extend(self, atoms: Sequence[Atom]) -> None:
        """Offer further variables."""
        self.atoms = self.atoms + list(atoms)
        plain = ((replace(atom, kind="linear", cut=0.0),) for atom in atoms)
        self._features = features = self._features + [m[0] for m in self.work.monomials(plain)]
        added = np.array([self.work.values(atom, self.rows) for atom in atoms], np.float32)
        self._values = np.vstack([self._values, added])
        squares, old = self._values * self._values, len(self._norms)
        norms = (squares[old:] * self._weights) @ squares.T
        norms -= ((added * self._weights) @ self._values.T) ** 2 / self._weights.sum()
        for j, own in enumerate(features[old - 1 :]):
            # Columns of one variable are not multiplied, nor indicators that seldom coincide.
            norms[j, 1:] *= [
                own.sources.isdisjoint(f.sources)
                and own.share * f.share * len(self.rows) >= tuning.SUPPORT
                for f in features
            ]
        self._norms = np.vstack(
            [np.pad(self._norms, ((0, 0), (0, len(added)))), np.tril(norms, old - 1)]
        )

    @property
    def count(self) -> int:
        """The number of candidates."""
        return int((self._norms > 0).sum())

    def scores(self, terms: Floats) -> Floats:
        """Return each variable's own score, summed over the rows of `terms`."""
        sums = (terms.astype(np.float32) @ self._values[1:].T).astype(float)
        return _ratio(sums, self._norms[1:, 0], 0.0).sum(axis=0)

    def best(self, terms: Floats, least: float, most: int) -> Iterator[tuple[float, Candidate]]:
        """Yield up to `most` candidates that score over `least`."""
        size = abs(terms).max() or 1.0
        sums = (self._values * (terms / size).astype(np.float32)) @ self._values.T
        scores = _ratio(sums.astype(float) * size, self._norms, 0.0)
        for place in np.argsort(-scores, axis=None)[: min(most, int((scores > least).sum()))]:
            pair = np.unravel_index(place, scores.shape)
            yield float(scores[pair]), tuple(self.atoms[j - 1] for j in pair if j)
