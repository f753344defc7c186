"""Scenarios from files and from plain data."""

from collections.abc import Mapping
from pathlib import Path
from typing import Any

from unfolded.data.codebooks import load_codebook
from unfolded.errors import check_choice
from unfolded.files import find, read_yaml, shipped
from unfolded.solvers.component import from_plain
from unfolded.system.scenario import SCENARIO_FIELDS, Scenario


def load_scenario(name_or_path: str | Path = "paper", **changes: Any) -> Scenario:
    """A shipped scenario or a YAML file of `Scenario` fields, with `changes`. `codebook` may name a file."""
    return change_scenario(Scenario(), {"file": name_or_path, **changes})


def change_scenario(scenario: Scenario, changes: Mapping[str, Any]) -> Scenario:
    """`scenario` with the fields of the file named under "file", if any, and then with the other `changes`."""
    fields = dict(changes)
    if "file" in fields:
        path = find("scenario", fields.pop("file"), shipped("datasets") / "scenarios", ".yaml")
        from_file = read_yaml(path)
        if isinstance(codebook := from_file.get("codebook"), str) and (path.parent / codebook).is_file():
            from_file["codebook"] = path.parent / codebook
        fields = {"name": path.stem, **from_file, **fields}
    for name in fields:
        check_choice("scenario option", name, SCENARIO_FIELDS)
    if "codebook" in fields:
        given = fields["codebook"]
        fields["codebook"] = load_codebook(given) if isinstance(given, str | Path) else from_plain(given)
    return scenario.replace(**fields)
