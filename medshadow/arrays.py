"""Array types, and the small linear algebra that several layers share.

Matrices of data hold one *variable* per row and one observation per column, so that each
variable is contiguous in memory.
"""

from __future__ import annotations

from collections.abc import Iterator
from typing import Any, TypeAlias

import numpy as np
from numpy.typing import NDArray
from scipy.linalg import lapack

Floats: TypeAlias = NDArray[np.floating[Any]]
Ints: TypeAlias = NDArray[np.integer[Any]]
Bools: TypeAlias = NDArray[np.bool_]

#: Observations handled at a time: a block of a wide basis stays in the processor's cache.
BLOCK = 4096

#: A variable is redundant when others explain all but this share of its sum of squares.
REDUNDANT = 1e-10


def blocks(rows: slice, stride: int = 1) -> Iterator[slice]:
    """Cut a range of observations, or one in every `stride` of them, into blocks."""
    for start in range(rows.start, rows.stop, BLOCK * stride):
        yield slice(start, min(start + BLOCK * stride, rows.stop), stride)


def weighted_gram(values: Floats, weights: Floats) -> Floats:
    """Return the weighted products of variables with each other, without a weighted copy."""
    total = np.zeros((len(values), len(values)))
    for part in blocks(slice(0, values.shape[1])):
        total += (values[:, part] * weights[part]) @ values[:, part].T
    return total


def whitener(gram: Floats) -> tuple[Floats, Ints]:
    """Orthonormalise variables in order, skipping those that earlier ones explain.

    Returns ``W`` and the positions kept. ``W @ gram @ W.T`` is the identity, and row ``j`` of
    ``W`` uses no variable after ``kept[j]``, so every leading block serves a nested model.
    """
    size = len(gram)
    floor = REDUNDANT * np.diag(gram) + 1e-20 * np.diag(gram).max(initial=0.0)
    factor = np.zeros((size, size))
    kept: list[int] = []
    todo, rest = np.arange(size), gram
    while len(todo):
        alive = np.diag(rest) > floor[todo]
        if not alive.all():
            todo, rest = todo[alive], rest[np.ix_(alive, alive)]
            continue
        lower, failed_at = lapack.dpotrf(rest, lower=True)
        good = failed_at - 1 if failed_at else len(todo)
        small = np.flatnonzero(np.diag(lower)[:good] ** 2 <= floor[todo[:good]])
        good = int(small[0]) if len(small) else good
        if good == size:
            return _invert_lower(lower), todo
        head = lower[:good, :good]
        columns = slice(len(kept), len(kept) + good)
        factor[todo[:good], columns] = head
        below = rest[good + 1 :, :good] @ _invert_lower(head).T
        factor[todo[good + 1 :], columns] = below
        kept.extend(todo[:good])
        todo, rest = todo[good + 1 :], rest[good + 1 :, good + 1 :] - below @ below.T
    white = np.zeros((len(kept), size))
    white[:, kept] = _invert_lower(factor[kept, : len(kept)])
    return white, np.array(kept, dtype=np.intp)


def _invert_lower(lower: Floats) -> Floats:
    return lapack.dtrtri(lower, lower=True)[0] if len(lower) else lower


def inverse(gram: Floats) -> Floats:
    """Return a generalised inverse of a positive semidefinite matrix."""
    white, _ = whitener(gram)
    return white.T @ white


def effective_size(weights: Floats) -> float:
    """Return Kish's effective number of observations."""
    return float(weights.sum() ** 2 / (weights @ weights))
