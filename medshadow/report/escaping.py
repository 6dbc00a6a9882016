"""Keeping names as text in each output format."""

from __future__ import annotations

import re

_NUMBER = r"-?(?:\d[\d,]*\.?\d*(?:e[-+]\d+)?|inf)"
_FIGURE = re.compile(rf"[<(\[]?{_NUMBER}(?:, {_NUMBER})?[)\]]?\**")
_LATEX = {
    **{character: "\\" + character for character in "&%$#_{}"},
    "\\": r"\textbackslash{}",
    "~": r"\textasciitilde{}",
    "^": r"\textasciicircum{}",
    "<": r"\textless{}",
    ">": r"\textgreater{}",
    "|": r"\textbar{}",
    "[": "{[}",
    "]": "{]}",
    "*": "{*}",
    "`": r"\textasciigrave{}",
}


def latex(text: str) -> str:
    """Escape text; set a figure in mathematics, so that it has a true minus sign."""
    if not _FIGURE.fullmatch(text):
        return "".join(_LATEX.get(character, character) for character in text)
    figure = re.sub(r"e([-+]\d+)", lambda found: rf" \times 10^{{{int(found[1])}}}", text)
    figure = re.sub(r",(?=\d)", "{,}", figure).replace("inf", r"\infty")
    return "$" + re.sub(r"\*+$", r"{}^{\g<0>}", figure) + "$"


def markdown(text: str) -> str:
    """Escape what Markdown would read as markup. An underscore inside a word is not."""
    text = re.sub(r"[\\`*|$~]|(?<![^\W_])_|_(?![^\W_])|\](?=[(\[])", r"\\\g<0>", text)
    return text.replace("&", "&amp;").replace("<", "&lt;")


def csv(text: str) -> str:
    """Mark as text what a spreadsheet would run as a formula."""
    risky = text.lstrip().startswith(("=", "+", "-", "@")) and not re.fullmatch(_NUMBER, text)
    return "'" + text if risky else text
