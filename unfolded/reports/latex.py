"""results.tex: the report's tables for a paper. They need no LaTeX package."""

import re
from collections.abc import Iterator, Mapping, Sequence
from typing import Any

from unfolded.reports.findings import conditions
from unfolded.reports.methods import display_names, listed_once, parameter_counts, repeats_in_words
from unfolded.reports.notation import typeset
from unfolded.reports.rows import FORMAT_VERSION, LAYER, Row
from unfolded.reports.tables import Table, distinct, in_parts, sweep_table
from unfolded.tasks.metrics import SECONDS, Metric

HEADER = (
    f"% Written by unfolded from results.csv, format version {FORMAT_VERSION}. Include it with \\input{{results}}.\n"
)
# So many metrics with their intervals fit across a page, and so many lines down it.
MAX_COLUMNS, MAX_LINES = 2, 48
_SPECIAL = {
    **{letter: f"\\{letter}" for letter in "&%$#_{}"},
    # After the end of a line, these would be read as its options.
    **{letter: f"{{{letter}}}" for letter in "[]*"},
    "\\": r"\textbackslash{}",
    "~": r"\textasciitilde{}",
    "^": r"\textasciicircum{}",
    "<": r"\textless{}",
    ">": r"\textgreater{}",
    "|": r"\textbar{}",
    "`": r"\textasciigrave{}",
    '"': "''",
    "\u201c": "``",
    "\u201d": "''",
}


def escape(text: str) -> str:
    """Any text, so that LaTeX prints it as it is."""
    escaped = "".join(_SPECIAL.get(letter, letter if letter.isprintable() else " ") for letter in text)
    return re.sub("-(?=-)", "-{}", escaped)


def latex_tables(rows: list[Row], run: Mapping[str, Any], plotted: Sequence[Metric]) -> Iterator[str]:
    """Of one experiment: the metrics that are drawn and the time, along each axis."""
    metrics, names = {metric.name: metric for metric in (*plotted, SECONDS)}, display_names(run)
    notes = typeset(f"{conditions(rows)} {repeats_in_words(rows)}".strip(), escape)
    for axis in distinct(row.axis for row in rows if row.axis != LAYER):
        header, *lines = sweep_table(listed_once(rows), axis, list(metrics.values()), parameter_counts(run))
        method = 1 if axis else 0
        labels = header.index("frames", method) + 1
        titles = [*map(escape, header[:labels]), *(typeset(metrics[name].label, escape) for name in header[labels:])]
        body = [
            [
                *map(escape, line[:method]),
                escape(names.get(line[method], line[method])),
                *map(_number, line[method + 1 :]),
            ]
            for line in lines
        ]
        caption = f"{escape(rows[0].experiment + f', against {axis}' * bool(axis))}. {notes}"
        for start in range(0, len(body), MAX_LINES):
            for part in in_parts([titles, *body[start : start + MAX_LINES]], labels, MAX_COLUMNS):
                yield _table(part, method + 1, caption)


def _number(cell: str) -> str:
    """Such as "1.2e-05 [-3, inf]", as mathematics."""
    if cell in ("", "-"):
        return "--" * bool(cell)
    powers = re.sub(r"e([+-]\d+)", lambda found: rf"{{\times}}10^{{{int(found[1])}}}", cell)
    return "${}$".format(re.sub(r" (?=[\[(])", r"\\;", powers).replace("inf", r"\infty").replace("nan", "?"))


def _table(table: Table, text_columns: int, caption: str) -> str:
    header, *lines = (f"    {' & '.join(line)} \\\\" for line in table)
    alignment = "l" * text_columns + "r" * (len(table[0]) - text_columns)
    opening = [r"\begin{table*}", r"  \centering\footnotesize", rf"  \caption{{{caption}}}"]
    rule = r"    \hline"
    tabular = [rf"  \begin{{tabular}}{{{alignment}}}", rule, header, rule, *lines, rule, r"  \end{tabular}"]
    return "\n".join([*opening, *tabular, r"\end{table*}", ""])
