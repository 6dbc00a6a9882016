"""The four means, and the effects as linear functions of them."""

from __future__ import annotations

#: ``Yts`` is E Y(t, M(s)). Every estimator returns the means in this order.
MEANS = ("Y11", "Y10", "Y01", "Y00")

#: The ``(t, s)`` of each mean.
WORLDS = ((1, 1), (1, 0), (0, 1), (0, 0))

#: The effects that results lead with.
HEADLINE = ("NIE", "NDE", "ATE")

#: Coefficients on the means.
QUANTITIES: dict[str, tuple[int, int, int, int]] = {
    "NIE": (1, -1, 0, 0),
    "NDE": (0, 1, 0, -1),
    "ATE": (1, 0, 0, -1),
    "NIE1": (1, -1, 0, 0),
    "NIE0": (0, 0, 1, -1),
    "NDE0": (0, 1, 0, -1),
    "NDE1": (1, 0, -1, 0),
    "Y11": (1, 0, 0, 0),
    "Y10": (0, 1, 0, 0),
    "Y01": (0, 0, 1, 0),
    "Y00": (0, 0, 0, 1),
}
