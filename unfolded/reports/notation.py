"""Typesets the formulas that results.csv holds as plain text. Matplotlib and LaTeX read the same notation."""

import re
from collections.abc import Callable

_FORMULAS = {
    r"E\|\|(\w+)\|\|\^2 / E\|\|(\w+)\|\|\^2": r"$\\mathrm{E}\\Vert \1\\Vert^2 \\,/\\, \\mathrm{E}\\Vert \2\\Vert^2$",
    r"\bEb/N0\b": r"$E_b/N_0$",
    r"(?<=NMSE\()H(?=\))": r"$H$",
    r"(?<=Slots )T\b": r"$T$",
}


def typeset(text: str, escape: Callable[[str], str] = str) -> str:
    """With each known formula between dollar signs, and `escape` applied to all the rest."""
    for pattern, formula in _FORMULAS.items():
        if found := re.search(pattern, text, re.ASCII):
            before, after = text[: found.start()], text[found.end() :]
            return typeset(before, escape) + found.expand(formula) + typeset(after, escape)
    return escape(text)
