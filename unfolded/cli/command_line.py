"""What a command line asks for: one run, a sweep, or only one of Hydra's printouts."""

from argparse import Namespace
from dataclasses import dataclass
from functools import cache, partial
from pathlib import Path
from typing import Any

from hydra._internal.utils import get_args_parser
from hydra.types import RunMode
from omegaconf import DictConfig, OmegaConf

from unfolded.cli.composing import Config, Source, to_plain
from unfolded.cli.config_files import own_files
from unfolded.cli.file_code import check_no_code
from unfolded.cli.imports import import_modules, module_names
from unfolded.cli.overrides import as_typed, checked_arguments, each_value, job_count, key_of
from unfolded.support.errors import require
from unfolded.support.files import as_path

# Hydra's flags that print something and run nothing, and the one that ignores every other argument.
_PRINTING = ("cfg", "info", "resolve", "package", "hydra_help", "shell_completion", "experimental_rerun")


@dataclass(frozen=True)
class Sweep:
    folder: Path
    jobs: int
    config: DictConfig  # of its first job


@dataclass(frozen=True)
class CommandLine:
    flags: list[str]
    overrides: list[str]
    sweep: Sweep | None = None


def read_command_line(config_name: str, arguments: list[str]) -> CommandLine:
    """Checks it and the files that it names. Hydra would answer a fault in them with a traceback."""
    given = get_args_parser().parse_intermixed_args(arguments)
    if given.shell_completion or given.experimental_rerun:
        return CommandLine(arguments, [])
    source = Source(
        given.config_name or config_name, _home(given.config_path), _folder("--config-dir", given.config_dir)
    )
    is_sweep = given.multirun or _says_sweep(given.overrides)
    overrides, first = _checked(
        source, config_name, given.overrides, is_sweep=is_sweep or source != Source(config_name)
    )
    composed = source.compose(first)
    is_sweep = is_sweep or composed.hydra.mode == RunMode.MULTIRUN
    if not is_sweep and source != Source(config_name) and any("," in each or "(" in each for each in given.overrides):
        # Only now is it known that a comma does not list values.
        overrides, first = _checked(source, config_name, given.overrides, is_sweep=False)
        composed = source.compose(first)

    # A file may list a sweep's values too. What is typed comes later, and so wins.
    listed = [f"{key}={x}" for key, x in (composed.hydra.sweeper.get("params") or {}).items()] if is_sweep else []
    swept = [each for each in listed if key_of(each) not in map(key_of, overrides)]
    imports_typed = "imports" in map(key_of, overrides)
    imports: Any = OmegaConf.to_container(x) if OmegaConf.is_config(x := composed.get("imports", [])) else x
    # Before Hydra starts, since a callback may be among them.
    import_modules(imports, imports_typed)
    _check_every_job(source, composed, first, swept, overrides, module_names(imports))
    if printing := _printing_flags(given):
        return CommandLine([*source.flags, *printing], overrides)
    config = source.compose([*(each_value(each)[0] for each in swept), *first]) if swept else composed
    # Another primary config may refer to values that exist only once a job runs.
    if source.name == config_name and source.home is None:
        to_plain(config)
    if not is_sweep:
        return CommandLine(source.flags, overrides)
    sweep = Sweep(_sweep_folder(config, overrides), job_count([*swept, *overrides]), config)
    return CommandLine([*source.flags, "--multirun"], overrides, sweep)


def _says_sweep(overrides: list[str]) -> bool:
    modes = [each.partition("=")[2].strip("'\"") for each in overrides if key_of(each) == "hydra.mode"]
    return "launcher" in map(key_of, overrides) or any(mode.endswith("MULTIRUN") for mode in modes)


def _folder(flag: str, value: str | None) -> Path | None:
    if value is None:
        return None
    folder = as_path(flag, value).resolve()
    require(folder.is_dir(), f"{flag}: there is no folder {folder}. Check the path.")
    return folder


def _home(value: str | None) -> Path | None:
    """Hydra takes a relative path from the command's source file, which helps nobody who has installed it."""
    beside_source = Path(__file__).parent / (value or "")
    is_beside = bool(value) and not Path(value or "").expanduser().is_dir() and beside_source.is_dir()
    return _folder("--config-path", str(beside_source) if is_beside else value)


def _printing_flags(given: Namespace) -> list[str]:
    chosen = {name.replace("_", "-"): x for name in _PRINTING if (x := getattr(given, name))}
    return [f"--{name}" if x is True else f"--{name}={x}" for name, x in chosen.items()]


def _checked(source: Source, config_name: str, overrides: list[str], is_sweep: bool) -> tuple[list[str], list[str]]:
    """The overrides as Hydra needs them, and those of the first job."""
    overrides = [as_typed(override, is_sweep) for override in overrides]
    if source.name != config_name or source.home is not None:
        # Another primary config brings other groups and options, which are left to Hydra.
        for override in overrides:
            has_one = is_sweep or len(each_value(override)) == 1
            require(has_one, f"{key_of(override)} has several values. Add -m for a sweep, or [ ] for a list.")
        return overrides, [each_value(override)[0] for override in overrides]

    def outline(selections: tuple[str, ...]) -> Config:
        return source.load(selections) if source.folder and selections else _shipped_outline(config_name, selections)

    return checked_arguments(outline, overrides, is_sweep, [source.folder] if source.folder else [])


@cache
def _shipped_outline(config_name: str, selections: tuple[str, ...]) -> Config:
    return Source(config_name).load(selections)


def _check_every_job(
    source: Source, composed: DictConfig, first: list[str], swept: list[str], overrides: list[str], imports: list[str]
) -> None:
    """Each value of a swept group may bring other files, and the sweep itself is composed without any of them."""
    if not own_files and source == Source(source.name):
        return
    check = partial(check_no_code, arguments=overrides, imports=imports)
    check(composed)
    groups = {key.partition("@")[0] for key in composed.hydra.runtime.choices} | {"experiment"}
    if overrides != first:
        check(source.compose(overrides))
    for override in [*swept, *overrides]:
        others = [each for each in first if key_of(each) != key_of(override)]
        is_group = key_of(override).partition("@")[0] in groups or override.startswith("+")
        if override in swept or (is_group and override not in first):
            for choice in each_value(override):
                check(source.compose([*others, choice]))


def _sweep_folder(config: DictConfig, overrides: list[str]) -> Path:
    """output_dir, unless the user has set only Hydra's own option for it, or has it follow that."""
    is_set = not str(config.hydra.sweep._get_node("dir")).startswith("multirun/${now:")
    follows = "${hydra:" in str(config._get_node("output_dir"))
    is_hydras = follows or (is_set and "output_dir" not in map(key_of, overrides))
    return as_path("output_dir", str(config.hydra.sweep.dir if is_hydras else config.output_dir))
