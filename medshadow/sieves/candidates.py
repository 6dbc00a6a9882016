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
from medshadow.sieves.workspace import Workspace

#: A candidate is not scored if others explain all but this share of it.
_SPENT = 1e-6


def _ratio(sums: Floats, norms: Floats, floor: Floats | float) -> Floats:
    return np.divide(sums * sums, norms, out=np.zeros(sums.shape), where=norms > floor)


class Curves:
    """Powers, hinges and steps of some variables. A step's score is a cumulative sum of bins."""

    def __init__(
        self, work: Workspace, atoms: Sequence[Atom], rows: Ints, weights: Floats, smooth: str
    ) -> None:
        """`smooth` names a term that gets no steps."""
        self.work, self.atoms, self.rows = work, atoms, rows
        values = np.array([self._values(replace(atom, kind="tamed")) for atom in atoms])
        knots = int(np.clip(len(rows) // tuning.ROWS_PER_KNOT, *tuning.KNOTS))
        self.knots = np.array([_knots(row, knots) for row in values])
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
        self.powers: list[Candidate] = []
        columns, owners = [], []
        for j, (atom, tamed) in enumerate(zip(atoms, values, strict=True)):
            for candidate, column in self._powers(atom, tamed):
                self.powers.append(candidate)
                columns.append(column)
                owners.append(j)
        self._columns = np.array(columns)
        self._norms(weights, np.array(owners), np.array([a.term == smooth for a in atoms]))

    def _values(self, atom: Atom) -> Floats:
        feature = self.work.feature(atom)
        assert feature is not None
        return feature.values[self.rows]

    def _powers(self, atom: Atom, values: Floats) -> Iterator[tuple[Candidate, Floats]]:
        raw, tamed = replace(atom, kind="linear"), replace(atom, kind="tamed")
        square = values * values
        yield (tamed,) * 2, square
        yield (tamed,) * 3, square * values
        if self.work.feature(raw) is not self.work.feature(tamed):
            own = self._values(raw)
            yield ((tamed,), values) if atom == raw else ((raw,), own)
            yield (raw,) * 2, own * own

    def _norms(self, weights: Floats, owners: Ints, smooth: np.ndarray) -> None:
        """Find each candidate's sum of squares about its own variable's line."""
        total, lines = weights.sum(), np.array([self._values(atom) for atom in self.atoms])
        lines -= (lines @ weights / total)[:, None]
        lines /= np.sqrt(np.maximum((lines * lines) @ weights, 1e-300))[:, None]
        lines *= weights

        def above(terms: Floats) -> Floats:
            sums = [
                np.bincount(b, t, self.knots.shape[1] + 1)
                for b, t in zip(self.bins, terms, strict=True)
            ]
            return np.cumsum(np.array(sums)[:, :0:-1], axis=1)[:, ::-1]

        (size, counts), (first, _) = self._above(np.array([weights, np.ones(len(weights))]))
        second, knots = above(self.values**2 * weights), self.knots
        on_line = above(lines)
        hinges = second - 2 * knots * first + knots**2 * size
        squares = (self._columns * self._columns) @ weights
        self.floor = _SPENT * np.r_[size.ravel(), hinges.ravel(), squares]
        hinges -= (first - knots * size) ** 2 / total
        hinges -= (above(lines * self.values) - knots * on_line) ** 2
        steps = size - size**2 / total - on_line**2
        squares -= (self._columns @ weights) ** 2 / total
        squares -= np.einsum("ij,ij->i", self._columns, lines[owners]) ** 2
        usable = np.minimum(counts, len(weights) - counts) >= tuning.SUPPORT
        usable[:, 1:] &= knots[:, 1:] > knots[:, :-1]
        self.norms = np.r_[
            (steps * usable * ~smooth[:, None]).ravel(), (hinges * usable).ravel(), squares
        ]

    def _above(self, terms: Floats) -> list[Floats]:
        """Return totals above each knot: of `terms`, and of `terms` times the variable."""
        sums = (
            (binned @ terms.T).T.reshape(len(terms), len(self.atoms), -1) for binned in self._binned
        )
        return [np.cumsum(part[..., :0:-1], axis=-1)[..., ::-1] for part in sums]

    def sums(self, terms: Floats) -> Floats:
        """Return each candidate's product with each of `terms`: steps, hinges, then powers."""
        steps, first = self._above(terms)
        parts = (steps, first - self.knots * steps, terms @ self._columns.T)
        return np.hstack([part.reshape(len(terms), -1) for part in parts])

    def allow_for(self, directions: Floats) -> None:
        """Take out of each norm what some new orthonormal columns, times the weights, explain."""
        self.norms = self.norms - (self.sums(directions) ** 2).sum(axis=0)

    def best(self, terms: Floats, least: float) -> Iterator[tuple[float, Candidate]]:
        """Yield each variable's best step and hinge, and the powers, that score over `least`."""
        scores = _ratio(self.sums(terms[None])[0], self.norms, self.floor)
        bent = scores[: 2 * self.knots.size].reshape(2, *self.knots.shape)
        for kind, j in np.argwhere(bent.max(axis=2) > least):
            k = int(bent[kind, j].argmax())
            row = (
                self._best_cut(j, k, terms)
                if kind == 0
                else int((self.values[j] == self.knots[j, k]).argmax())
            )
            atom = self.atoms[j]
            cut = self.work.terms[atom.term].values[atom.column, self.work.order[self.rows[row]]]
            yield bent[kind, j, k], (replace(atom, kind=("step", "hinge")[kind], cut=float(cut)),)
        for j in np.flatnonzero(scores[bent.size :] > least):
            yield scores[bent.size + j], self.powers[j]

    def _best_cut(self, j: int, k: int, terms: Floats) -> int:
        """Return the row, in the two bins beside a knot, above which the residual jumps most."""
        near = np.flatnonzero((self.bins[j] == k) | (self.bins[j] == k + 1))
        near = near[np.argsort(self.values[j, near], kind="stable")]
        values, beyond = self.values[j, near], self.bins[j] > k + 1
        sums = terms @ beyond + terms[near].sum() - np.cumsum(terms[near])
        counts = beyond.sum() + len(near) - 1 - np.arange(len(near))
        usable = np.r_[values[1:] > values[:-1], False]
        usable &= np.minimum(counts, len(terms) - counts) >= tuning.SUPPORT
        return int(near[(abs(sums) * usable).argmax()])


def _knots(values: Floats, number: int) -> Floats:
    """Return values at even quantiles, or every distinct value if there are few enough."""
    ordered = np.sort(values)
    distinct = ordered[:-1][ordered[1:] > ordered[:-1]]
    if len(distinct) <= number:
        return np.r_[distinct, np.full(number - len(distinct), ordered[-1])]
    return ordered[np.arange(1, number + 1) * len(ordered) // (number + 1)]


def _bins(values: Floats, knots: Floats) -> Ints:
    return (values > knots[:, None]).sum(axis=0, dtype=np.uint8)


class Products:
    """Each variable, and the product of each pair. Single precision is enough to rank them."""

    def __init__(self, work: Workspace, rows: Ints, weights: Floats) -> None:
        self.work, self.rows, self._weights = work, rows, weights.astype(np.float32)
        self.atoms: list[Atom] = []
        self._values = np.ones((1, len(rows)), np.float32)
        self._norms = np.zeros((1, 1))

    def extend(self, atoms: Sequence[Atom]) -> None:
        """Offer further variables."""
        self.atoms += atoms
        features = [monomial[0] for monomial in self.work.monomials((a,) for a in self.atoms)]
        added = np.array(
            [f.values[self.rows] for f in features[len(self._values) - 1 :]], np.float32
        )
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
            yield scores[pair], tuple(self.atoms[j - 1] for j in pair if j)
