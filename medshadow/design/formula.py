"""Parsing formulas into terms, with formulaic's parser."""

from __future__ import annotations

import re
from dataclasses import dataclass
from functools import lru_cache
from typing import Any, TypeAlias

from formulaic.parser import DefaultFormulaParser

from medshadow import limits
from medshadow.errors import FormulaError, MedshadowError

_PARSER = DefaultFormulaParser(include_intercept=False)
_SHAPE = "outcome ~ mediators | treatment | confounders"


@dataclass(frozen=True)
class FactorText:
    """One factor as written: a column's name, or Python code."""

    text: str
    is_code: bool = False


TermText: TypeAlias = tuple[FactorText, ...]
TermsText: TypeAlias = tuple[TermText, ...]


@dataclass(frozen=True)
class ModelFormula:
    """The parts of ``outcome ~ mediators | treatment | confounders``."""

    text: str
    outcome: FactorText
    mediators: TermsText
    treatment: FactorText
    confounders: TermsText


def named(*names: str) -> TermsText:
    """Return one term for each column name."""
    return tuple((FactorText(name),) for name in names)


def parse_model(text: str) -> ModelFormula:
    """Parse the model's formula."""
    if not isinstance(text, str):
        raise FormulaError(f"The formula must be text of the form {_SHAPE!r}, not {text!r}.")
    left, right = _parse(text)
    if len(left) != 1 or len(right) not in (2, 3):
        raise FormulaError(
            f"The formula must have the form {_SHAPE!r}, whose last part may be left out; "
            f"got {text!r}."
        )
    if not right[0]:
        raise FormulaError(f"{text!r} names no mediator. The form is {_SHAPE!r}.")
    for role, terms in (("outcome", left[0]), ("treatment", right[1])):
        if len(terms) != 1 or len(terms[0]) != 1:
            raise FormulaError(f"{text!r} must name exactly one {role}. The form is {_SHAPE!r}.")
    return ModelFormula(text, left[0][0][0], right[0], right[1][0][0], sum(right[2:], ()))


def parse_terms(text: str, argument: str) -> TermsText:
    """Parse a one-sided formula such as ``~ a + b``; the tilde may be left out."""
    left, right = _parse(text)
    if left or len(right) != 1:
        raise FormulaError(f"{argument} must be a one-sided formula like '~ a + b', not {text!r}.")
    return right[0]


@lru_cache(maxsize=256)
def _parse(text: str) -> tuple[tuple[TermsText, ...], tuple[TermsText, ...]]:
    limits.check_text("formula", text, limits.FORMULA_LENGTH)
    try:
        tree = _PARSER.get_ast(text)
        cure = "Write fewer interactions: the default sieve adds them as the data allow."
        limits.check("Terms that the formula expands to", _size(tree), limits.FORMULA_TERMS, cure)
        parsed = _PARSER.get_terms(text)
    except MedshadowError:
        raise
    except Exception as error:  # the parser also lets SyntaxError, KeyError and others through
        reason = re.sub(r"\x1b\[[\d;]*m", "", str(error)).split("\n")[0]
        raise FormulaError(
            f"Cannot read the formula {text!r}: {reason} (Put a name that has spaces or "
            "symbols in backticks.)"
        ) from None
    if "lhs" in parsed:
        return _parts(parsed.lhs), _parts(parsed.rhs)
    return (), _parts(parsed.root)


def _parts(side: Any) -> tuple[TermsText, ...]:
    def factors(term: Any) -> TermText:
        kinds = [(factor.expr, factor.eval_method.name) for factor in term.factors]
        return tuple(
            FactorText(text, kind == "PYTHON") for text, kind in kinds if kind != "LITERAL"
        )

    parts = side if isinstance(side, tuple) else (side,)
    return tuple(tuple(filter(None, map(factors, part))) for part in parts)


def _size(tree: Any) -> float:
    """Bound the number of terms without expanding them, or recursing down a long sum."""
    nodes = [tree]
    for node in nodes:
        nodes.extend(getattr(node, "args", ()))
    sizes: dict[int, float] = {}
    for node in reversed(nodes):
        symbol = node.operator.symbol if hasattr(node, "operator") else None
        parts = [sizes[id(argument)] for argument in getattr(node, "args", ())]
        if symbol == ".":
            raise FormulaError("'.' is not supported in a formula. Name the columns.")
        if symbol in ("**", "^") and str(node.args[1]).isdigit():
            # formulaic forms every ordered product before it drops the repeats
            size = max(parts[0], 2.0) ** min(int(str(node.args[1])), 20) / 20
        elif symbol in ("*", ":"):
            size = parts[0] * parts[1] + (sum(parts) if symbol == "*" else 0)
        else:
            size = sum(parts)
        sizes[id(node)] = min(max(size, *parts, 1.0), 1e15)
    return sizes[id(tree)]
