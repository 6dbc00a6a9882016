"""Size limits. Each is checked before the memory that it guards is allocated."""

from __future__ import annotations

from medshadow.errors import LimitError

FACTOR_LEVELS = 500
BASIS_COLUMNS = 2_000
#: Coefficients of all patterns' odds together, and likewise their instruments.
SYSTEM_COLUMNS = 6_000
#: Numbers held for the columns that formulas produce: rows times columns.
CELLS = 1_000_000_000
EXPANDED_ROWS = 20_000_000
PATTERNS = 100
CATEGORIES = 20
#: Points of a curve.
GRID = 100
SUBGROUPS = 50
FORMULA_LENGTH = 50_000
FORMULA_TERMS = 5_000
EXPRESSION_LENGTH = 2_000
NESTING = 50
#: A saved file may unpack to this many bytes, or to this multiple of its size, up to a ceiling.
UNPACKED_BYTES, UNPACKED_RATIO, FILE_BYTES = 64_000_000, 50, 64_000_000_000
#: Squares and sums of larger values overflow.
MAGNITUDE = 1e100


def check(what: str, size: float, limit: float, cure: str) -> None:
    """Refuse a size above its limit."""
    if size > limit:
        shown = f"{size:,.0f}" if size < 1e15 else "over 10^15"
        raise LimitError(f"{what}: {shown}, above the limit of {limit:,.0f}. {cure}")


def check_text(what: str, text: str, length: int) -> None:
    """Refuse a formula or expression that is too long or too deeply bracketed."""
    check(f"Characters in the {what}", len(text), length, "Shorten it.")
    depth = deepest = 0
    for character in text:
        depth += (character in "([{") - (character in ")]}")
        deepest = max(deepest, depth)
    check(f"Nested brackets in the {what}", deepest, NESTING, "Simplify it.")
