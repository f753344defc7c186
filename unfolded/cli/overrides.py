"""Checks the command line before Hydra sees it, and quotes what Hydra's grammar would stumble on."""

import math
import re
from collections.abc import Callable, Mapping, Sequence
from importlib.util import find_spec
from itertools import islice
from pathlib import Path
from typing import Any

from hydra.core.override_parser.overrides_parser import OverridesParser
from hydra.core.override_parser.types import ValueType
from hydra.errors import HydraException

from unfolded.support.errors import check_choice, require
from unfolded.support.files import shipped, shipped_names

# Hydra composes every job before it starts the first.
MAX_JOBS = 100_000
GROUPS = ("experiment", "receiver", "model", "trainer", "launcher")
PATHS = (
    "task.channels",
    *("output_dir", "input", "export", "checkpoint", "walls"),
    *("scenario.file", "scenario.codebook", "scenario.traced", "task.codebook", "task.matrix"),
)
# Whatever is under these is checked by the class that takes it, so it need not stand in a config.
OPEN_ENDED = (
    "methods.",
    "model.",
    "baseline.",
    "receiver.multi_user.",
    "receiver.fixed_site.",
    "trainer.vary.",
    "trainer.rival_at.",
    "trainer.rival.",
)


def key_of(override: str) -> str:
    return override.split("=")[0].lstrip("+~")


def quoted(text: str) -> str:
    """Backslashes count only before a quote."""
    return "'" + re.sub(r"(\\*)('|$)", lambda found: found[1] * 2 + "\\'" * len(found[2]), text) + "'"


def as_typed(argument: str, is_sweep: bool) -> str:
    """An override in which a path or a name means just what was typed. Doing this twice changes nothing."""
    prefix, _, value = argument.partition("=")
    key = key_of(argument)
    if value in ("", "null") or argument.startswith("-") or re.fullmatch(r"'.*'|\".*\"", value):
        return argument
    if key == "imports":
        names = (name.strip(" '\"") for name in value.removeprefix("[").removesuffix("]").split(","))
        return f"{prefix}=[{','.join(quoted(name) for name in names if name)}]"
    is_there = _exists(value)
    if key == "scenario" and is_there and Path(value).suffix:
        prefix, key = "scenario.file", "scenario.file"
    is_structure = value[0] in "[{" and value[-1] in "]}" and not is_there and key != "output_dir"
    if key in PATHS and not is_structure:
        is_several = is_sweep and key != "output_dir" and not is_there
        parts = value.split(",") if is_several and not re.match(r"(choice|glob)\(", value) else [value]
        # ${...} is Hydra's, unless a file has that very name.
        literal = (part.replace("${", "\\${") if is_there else part for part in parts)
        return (
            argument
            if is_several and parts == [value] and _parses(argument)
            else f"{prefix}={','.join(map(quoted, literal))}"
        )
    if (found := re.fullmatch(r"\{checkpoint: *([^'\"].*)\}", value)) and _exists(found[1]):
        return f"{prefix}={{checkpoint:{quoted(found[1])}}}"
    return argument if value[0] in "[{" or _parses(argument) else f"{prefix}={quoted(value)}"


def _exists(path: str) -> bool:
    try:
        return Path(path).expanduser().exists()
    except (OSError, RuntimeError):
        return False


def _parses(argument: str) -> bool:
    try:
        OverridesParser.create().parse_override(argument)
    except HydraException:
        return False
    return True


def checked_arguments(
    outline: Callable[[tuple[str, ...]], dict[str, Any]], arguments: list[str], is_sweep: bool, folders: Sequence[Path]
) -> tuple[list[str], list[str]]:
    """The arguments as Hydra needs them, and those of the only job, or of a sweep's first.

    `outline` gives the options that there are, once some groups are selected.
    """
    homes = [shipped("configs"), *folders]
    choices = {group: [name for home in homes for name in shipped_names(home / group, ".yaml")] for group in GROUPS}
    choices["scenario"] = shipped_names(shipped("datasets") / "scenarios", ".yaml")
    choices["scenario"] += [name for home in folders for name in shipped_names(home / "scenario", ".yaml")]
    known, first, selections = outline(()), [], []
    for argument in arguments:
        require("=" in argument or argument.startswith("~"), f"Write options as NAME=VALUE, not {argument!r}.")
        key, values = key_of(argument), _values(argument)
        require(is_sweep or len(values) == 1, f"{key} has several values. Add -m for a sweep, or [ ] for a list.")
        first.append(each_value(argument)[0])
        if key in choices and key in known and not values[0].startswith("{"):
            require(
                not values[0].strip("'").endswith(".yaml"),
                f"{key} takes a name. Keep your own file as DIR/{key}/NAME.yaml, and pass --config-dir DIR {key}=NAME.",
            )
            chosen = [check_choice(key, value.strip("'\""), choices[key]) for value in values]
            if key == "launcher" and chosen[0] in shipped_names(shipped("configs") / key, ".yaml"):
                _check_installed("joblib" if chosen[0] == "joblib" else "submitit")
            selections.append(first[-1])
    config = outline(tuple(selections))
    # A task of the user's has options of its own.
    open_ended = (*OPEN_ENDED, *(("task.", "sweep.") if "imports" in map(key_of, arguments) else ()))
    prefixes = ["++" * argument.startswith(open_ended) for argument in arguments]
    for prefix, argument in zip(prefixes, first, strict=True):
        if not prefix and argument[0] not in "+~" and not argument.startswith("hydra") and argument not in selections:
            _check_option(config, argument)
    first = [prefix + argument for prefix, argument in zip(prefixes, first, strict=True)]
    return [prefix + argument for prefix, argument in zip(prefixes, arguments, strict=True)], first


def job_count(arguments: list[str]) -> int:
    """Of two values for one option, the later counts."""
    count = math.prod({key_of(argument): len(_values(argument)) for argument in arguments}.values())
    require(count <= MAX_JOBS, f"A sweep has at most {MAX_JOBS:,} jobs. Give fewer values.")
    return count


def each_value(argument: str) -> list[str]:
    """An override for each of its values."""
    values = _values(argument)
    return [argument] if len(values) == 1 else [f"{argument.partition('=')[0]}={value}" for value in values]


def _values(argument: str) -> list[str]:
    require(
        _parses(argument), f"There is an error in {argument!r}. Close its brackets, and quote any text inside them."
    )
    override = OverridesParser.create().parse_override(argument)
    # Only Hydra can list what a glob matches, and only a sweeper's plugin can draw from an interval.
    if not override.is_sweep_override() or override.value_type in (
        ValueType.GLOB_CHOICE_SWEEP,
        ValueType.INTERVAL_SWEEP,
    ):
        return [argument.partition("=")[2]]
    return list(islice(override.sweep_string_iterator(), MAX_JOBS + 1))


def _check_installed(extra: str) -> None:
    found = find_spec("hydra_plugins") and find_spec(f"hydra_plugins.hydra_{extra}_launcher")
    require(bool(found), f'launcher needs hydra-{extra}-launcher. Install it with pip install ".[{extra}]".')


def _check_option(config: Mapping[str, Any], argument: str) -> None:
    node: Any = config
    path, value = key_of(argument).split("."), argument.partition("=")[2]
    if path[0] in ("task", "scenario") and len(path) == 2 and path[1] not in (config[path[0]] or path):
        other = "task" if path[0] == "scenario" else "scenario"
        require(
            path[1] not in (config[other] or ()),
            f"Unknown option {'.'.join(path)!r}. Did you mean {other}.{path[1]}={value}?",
        )
    for depth, name in enumerate(path):
        if isinstance(node, Mapping):
            node = node[check_choice(" ".join([".".join(path[:depth]), "option"]).strip(), name, node)]
    require(
        not isinstance(node, Mapping) or "={" in argument or argument.endswith("=null"),
        f"{key_of(argument)} has options: set them as {key_of(argument)}.OPTION=VALUE.",
    )
