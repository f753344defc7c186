"""Checks the command line before Hydra sees it, where Hydra would advise adding a mistyped option."""

import math
from collections.abc import Callable, Mapping
from importlib.util import find_spec
from typing import Any

from hydra.core.override_parser.overrides_parser import OverridesParser

from unfolded.errors import check_choice, require
from unfolded.files import shipped, shipped_names

GROUPS = ("experiment", "receiver", "model", "trainer", "launcher")


def key_of(override: str) -> str:
    return override.split("=")[0].lstrip("+~")


def checked_config(load: Callable[[list[str]], dict[str, Any]], arguments: list[str], is_sweep: bool) -> dict[str, Any]:
    """The configuration of the only job, or of a sweep's first."""
    choices = {group: shipped_names(shipped("configs") / group, ".yaml") for group in GROUPS}
    choices["scenario"] = shipped_names(shipped("datasets") / "scenarios", ".yaml")
    known, first, selections = load([]), [], []
    for argument in arguments:
        require("=" in argument or argument.startswith("~"), f"Write options as NAME=VALUE, not {argument!r}.")
        key, values = key_of(argument), _values(argument)
        require(is_sweep or len(values) == 1, f"{key} has several values. Add -m for a sweep, or [ ] for a list.")
        first.append(argument if len(values) == 1 else f"{argument.partition('=')[0]}={values[0]}")
        if key in choices and key in known:
            chosen = [check_choice(key, value, choices[key]) for value in values]
            if key == "launcher":
                _check_installed("joblib" if chosen[0] == "joblib" else "submitit")
            selections.append(first[-1])
    config = load(selections)
    for argument in first:
        if argument[0] not in "+~" and not argument.startswith("hydra") and argument not in selections:
            _check_option(config, argument)
    return load([argument for argument in first if not key_of(argument).startswith("hydra")])


def job_count(arguments: list[str]) -> int:
    return math.prod(len(_values(argument)) for argument in arguments)


def _values(argument: str) -> list[str]:
    override = OverridesParser.create().parse_override(argument)
    return list(override.sweep_string_iterator()) if override.is_sweep_override() else [argument.partition("=")[2]]


def _check_installed(extra: str) -> None:
    found = find_spec("hydra_plugins") and find_spec(f"hydra_plugins.hydra_{extra}_launcher")
    require(bool(found), f'launcher needs hydra-{extra}-launcher. Install it with pip install ".[{extra}]".')


def _check_option(node: Any, argument: str) -> None:
    path = key_of(argument).split(".")
    for depth, name in enumerate(path):
        if isinstance(node, Mapping):
            node = node[check_choice(" ".join([".".join(path[:depth]), "option"]).strip(), name, node)]
    require(
        not isinstance(node, Mapping) or "={" in argument or argument.endswith("=null"),
        f"{key_of(argument)} has options: set them as {key_of(argument)}.OPTION=VALUE.",
    )
