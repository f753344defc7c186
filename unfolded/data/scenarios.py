"""Scenarios from files and from plain data."""

import dataclasses
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from unfolded.data.codebooks import load_codebook
from unfolded.data.raytraced import DELAYS, described_scene, load_traced
from unfolded.solvers.component import from_plain, to_plain
from unfolded.support.errors import check_choice, require
from unfolded.support.files import find, shipped
from unfolded.support.text import naming_lines, read_yaml
from unfolded.support.values import KINDS, Kind
from unfolded.system.scenario import SCENARIO_FIELDS, Scenario

CODEBOOK_OPTIONS = ("codebook_axes", "codebook_variable")


def load_scenario(name_or_path: str | Path = "paper", **changes: Any) -> Scenario:
    """A shipped scenario or a YAML file of `Scenario` fields, with `changes`. `codebook` and `traced` name files."""
    return change_scenario(Scenario(), {"file": name_or_path, **changes})


def change_scenario(scenario: Scenario, changes: Mapping[str, Any]) -> Scenario:
    """`scenario` with the fields of the file named under "file", if any, and then with the other `changes`."""
    fields = dict(changes)
    if "file" in fields:
        path = find("scenario", fields.pop("file"), shipped("datasets") / "scenarios", ".yaml")
        from_file = read_yaml(path)
        with naming_lines([path]):
            for name in from_file:
                check_choice("scenario option", name, (*SCENARIO_FIELDS, *CODEBOOK_OPTIONS))
        for name in ("codebook", "traced"):
            if isinstance(from_file.get(name), str) and (path.parent / from_file[name]).is_file():
                from_file[name] = path.parent / from_file[name]
        fields = {"name": path.stem, **from_file, **fields}
    for name in fields:
        check_choice("scenario option", name, (*SCENARIO_FIELDS, *CODEBOOK_OPTIONS))
    reading = [fields.pop(name, None) for name in CODEBOOK_OPTIONS]
    is_file = isinstance(fields.get("codebook"), str | Path)
    require(is_file or not any(reading), "codebook_axes and codebook_variable need a codebook file beside them.")
    if isinstance(traced := fields.get("traced"), str | Path):
        fixed, suggested = load_traced(traced)
        if "antennas" in fields:
            suggested.pop("bs_shape", None)
        fields = suggested | fields | fixed
    elif isinstance(traced, Mapping):
        fields["traced"] = described_scene(traced)
    if "codebook" in fields:
        given = fields["codebook"]
        fields["codebook"] = load_codebook(given, *reading) if is_file else from_plain(given)
    return scenario.replace(**fields)


def describe_scenario(scenario: Scenario) -> dict[str, Any]:
    """As plain data, from which `change_scenario` makes it again."""
    # A narrow band reads no delays, so its description stays as it was before path lists had them.
    unread = () if scenario.subcarriers else DELAYS
    return {
        name: {key: to_plain(x) for key, x in vars(value).items() if key not in unread}
        if dataclasses.is_dataclass(value)
        else to_plain(value)
        for name, value in scenario.described().items()
    }


# A user's module may well hold one.
KINDS["scenario"] = Kind(Scenario, describe_scenario, lambda fields: change_scenario(Scenario(), fields))
