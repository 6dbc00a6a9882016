"""A note or warning about a fit."""

from __future__ import annotations

from dataclasses import dataclass

from medshadow import errors


@dataclass(frozen=True)
class Finding:
    """A note for the summary; with a `category`, also a warning."""

    message: str
    category: type[errors.MedshadowWarning] | None = None

    def announce(self) -> None:
        """Give the warning, if it is one."""
        if self.category:
            errors.warn(self.message, self.category)
