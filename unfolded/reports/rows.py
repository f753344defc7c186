"""results.csv: one row for each point, method and metric."""

import csv
import io
import math
import re
from collections.abc import Callable
from dataclasses import astuple, dataclass, fields
from pathlib import Path
from typing import Any

from unfolded.support.errors import InputError, require
from unfolded.support.files import as_path, write_text
from unfolded.support.text import read_text
from unfolded.tasks import TASKS
from unfolded.tasks.metrics import COMMON, Metric

FORMAT_VERSION = 1
LAYER = "layer"
_FORMULA_STARTS = ("=", "+", "-", "@", "\t", "\r", "'")
_PARSERS: dict[object, Callable[[str], Any]] = {
    float: lambda cell: float(cell.strip().replace(",", ".").replace("\u2212", "-") or "nan"),
    int: lambda cell: int(float(cell.replace(",", "."))),
    str: lambda cell: cell.removeprefix("'"),
}


@dataclass(frozen=True, kw_only=True)
class Row:
    """One line of results.csv: the `estimate` of a `metric` for a `method`, with its 95% interval `low` to `high`."""

    experiment: str
    task: str
    axis: str
    value: str
    method: str
    metric: str
    estimate: float
    low: float = math.nan
    high: float = math.nan
    trials: int
    versus: str = ""  # `difference` is this method minus that one, on the same frames
    difference: float = math.nan
    difference_low: float = math.nan
    difference_high: float = math.nan
    snr_db: float = math.nan
    snr_convention: str = ""
    received_snr_db: float = math.nan
    scenario: str = ""
    slots: str = ""
    channel: str = ""
    format_version: int = FORMAT_VERSION


def known_metrics(kind: str) -> tuple[Metric, ...]:
    return (*(TASKS[kind].metrics if kind in TASKS else ()), *COMMON)


def write_results(path: Path, rows: list[Row]) -> None:
    text = io.StringIO()
    writer = csv.writer(text, lineterminator="\n")
    writer.writerow(entry.name for entry in fields(Row))
    writer.writerows([_cell(value) for value in astuple(row)] for row in rows)
    write_text(path, text.getvalue())


def read_results(path: Path) -> list[Row]:
    """As it was written, or as a spreadsheet of any country saved it again."""
    require(path.is_file(), f"There is no {path}. Give the output_dir of an evaluation.")
    text = re.sub(r"\A\s*(sep=.\s*)?", "", read_text(path, verbatim=True))
    separator = max(",;\t|", key=text.partition("format_version")[0].count)
    try:
        header, *lines = csv.reader(io.StringIO(text, newline=""), delimiter=separator)
        names = [name.strip() for name in header]
        records = [dict(zip(names, line, strict=False)) for line in lines if "".join(line).strip("\x1a \t")]
        newest = max(_PARSERS[int](record["format_version"]) for record in records)
        if newest <= FORMAT_VERSION:
            return [_row(record, separator) for record in records]
    except KeyError as error:
        raise InputError(f"{path} lacks the column {error}. Run again with resume=true to restore it.") from None
    except (ValueError, csv.Error):
        raise InputError(f"{path} is not as evaluate.py wrote it. Run again with resume=true to restore it.") from None
    raise InputError(f"{path} has format version {newest}, and this release reads {FORMAT_VERSION}. Upgrade unfolded.")


def _row(record: dict[str, str], separator: str) -> Row:
    if separator != "," and re.fullmatch(r"-?\d+,\d+", record["value"]):
        record["value"] = record["value"].replace(",", ".")
    return Row(**{entry.name: _PARSERS[entry.type](record[entry.name]) for entry in fields(Row)})


def load_results(path: str | Path) -> list[Row]:
    """The rows of an evaluation's `output_dir`, or of its results.csv."""
    found = as_path("The results", path)
    return read_results(found / "results.csv" if found.is_dir() else found)


def _cell(value: str | float) -> str:
    """A spreadsheet must read a user's text as text, never as a formula."""
    if not isinstance(value, str):
        return "" if math.isnan(value) else f"{value:.10g}"
    return f"'{value}" if value.startswith(_FORMULA_STARTS) and as_number(value) is None else value


def as_number(text: str) -> float | None:
    try:
        return float(text)
    except ValueError:
        return None
