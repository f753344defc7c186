"""Hydra can import and call what a config file names. That takes the user's word on the command line."""

import re
from collections.abc import Iterator, Sequence
from contextlib import suppress
from typing import Any

from omegaconf import DictConfig, OmegaConf
from omegaconf.errors import OmegaConfBaseException

from unfolded.cli.config_files import own_files
from unfolded.cli.overrides import key_of
from unfolded.support.errors import InputError, require
from unfolded.support.files import as_option
from unfolded.support.text import read_text

# The parts of `hydra` from which it makes objects, a batch script or a job's environment.
_ACTED_ON = ("callbacks", "launcher", "sweeper", "job_logging", "hydra_logging", "job.env_set")
# Keys whose value is called, by Hydra or by Python's logging.
_CALLED = ("_target_", "()", "class", "listener", "queue")
_HARMLESS = re.compile(r"logging\.(Formatter|(Stream|File|Null)Handler)|ext://sys\.std(out|err)")
# What a launcher writes into its batch script as commands, and variables that make a new process load other code.
_SHELL = re.compile(
    r"launcher\.(setup|teardown|python|srun_args|additional_parameters\.wrap)\b.*"
    r"|job\.env_set\.(PATH|BASH_ENV|(PYTHON(PATH|HOME|STARTUP|USERBASE))|(DY)?LD_\w+)"
)


def check_search_path(primary: Any) -> None:
    """Hydra imports the package of a pkg:// entry while it composes."""
    entries = OmegaConf.select(primary, "hydra.searchpath") if isinstance(primary, DictConfig) else None
    for entry in entries if OmegaConf.is_list(entries) else ():  # type: ignore[union-attr]
        require(
            not str(entry).startswith("pkg:"),
            f"Nothing is imported on a file's word. To allow it, pass {as_option('hydra.searchpath', f'[{entry}]')}",
        )


def check_no_code(composed: DictConfig, arguments: Sequence[str], imports: Sequence[str]) -> None:
    """`arguments` and the modules of `imports` are as the user typed them."""
    keys = [key_of(argument) for argument in arguments]
    # A launcher's file, or one of Hydra's own groups, that the user has chosen by name.
    chosen = {(key.rpartition("/")[2], x.partition("=")[2]) for key, x in zip(keys, arguments, strict=True)}
    groups = {"launcher", *(key.rpartition("/")[2] for key in keys if key.startswith("hydra/"))}
    files = [path for path in own_files if path.parent.name in groups and (path.parent.name, path.stem) in chosen]
    for section in _ACTED_ON:
        for place, value in _leaves(OmegaConf.select(composed.hydra, section), section):
            is_called = place.rpartition(".")[2] in _CALLED or value.startswith("ext://")
            is_shell = _SHELL.fullmatch(place) or (section == "launcher" and "\n" in place + value)
            # Hydra itself holds a launcher and a sweeper to its installed plugins.
            if not (is_called or is_shell) or place in ("launcher._target_", "sweeper._target_"):
                continue
            module = value.removeprefix("ext://").rpartition(".")[0]
            if is_called and (_HARMLESS.fullmatch(value) or module in imports):
                continue
            if not _is_typed(f"hydra.{place}", value, arguments) and not any(value in read_text(x) for x in files):
                asking = as_option("imports", f"[{module}]") if is_called else "that option on the command line"
                raise InputError(
                    f"A config file sets hydra.{place} to {value[:80]!r}, and no code is run on a file's word. "
                    f"If you trust the file, pass {asking}."
                )


def _is_typed(place: str, value: str, arguments: Sequence[str]) -> bool:
    for argument in arguments:
        key = key_of(argument)
        if key == place or (place.startswith(f"{key}.") and value in argument):
            return True
    return False


def _leaves(node: Any, place: str) -> Iterator[tuple[str, str]]:
    """Resolved, since a reference could bring in a whole target."""
    if isinstance(node, dict | list) or OmegaConf.is_config(node):
        for key in node.keys() if hasattr(node, "keys") else range(len(node)):
            # Some values exist only once a job runs, and Hydra can make nothing of them before that.
            with suppress(OmegaConfBaseException):
                yield from _leaves(node[key], f"{place}.{key}")
    elif node is not None:
        yield place, str(node)
