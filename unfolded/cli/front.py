"""What a command answers at once, before it takes seconds to import torch: help, the version and a mistyped option."""

import os
import re
import sys
from collections.abc import Iterable
from pathlib import Path

from unfolded.errors import InputError, check_choice
from unfolded.files import shipped, shipped_names

# Idle threads spin this many times before they sleep. OpenMP's own 300,000 starve each other on a busy machine.
SPIN_COUNT = "2000"
# Groups of options whose entries are the task's and the scenario's fields.
BLANKS = ("task", "scenario", "sweep")
GROUPS = {"evaluate": ["model"], "train": ["trainer"]}
EXAMPLES = {
    "evaluate": (
        "experiment=multi_user trials=10 receiver=refined scenario=wide 'sweep.slots=[8,16]'",
        "checkpoint=uamp_sbl",
        "input=capture.mat receiver=refined",
    ),
    "train": ("experiment=quick trainer.steps=100", "checkpoint=multi_user_short input=capture.mat"),
}


def prepare(command: str) -> None:
    """Exits if the arguments need no more than this module."""
    arguments = sys.argv[1:]
    if {"-h", "--help"} & set(arguments):
        print(_help(command))
        sys.exit(0)
    if "--version" in arguments:
        from importlib.metadata import version

        print(f"unfolded {version('unfolded')}")
        sys.exit(0)
    # A flag may bring in the user's own configs, and with them other options.
    if not any(argument.startswith("-") and argument != "-m" for argument in arguments):
        known = list(dict.fromkeys([*_names(_own_lines(command)), *BLANKS, *GROUPS[command]]))
        # What only an experiment sets is left to the full check.
        passed = _names(line for path in shipped("configs").glob("experiment/*.yaml") for line in _option_lines(path))
        try:
            for name in (re.split(r"[.=]", argument)[0] for argument in arguments if "=" in argument):
                if not name.startswith(("+", "~", "hydra")) and name not in passed:
                    check_choice("option", name, known)
        except InputError as error:
            sys.exit(f"error: {error}")
    if "OMP_WAIT_POLICY" not in os.environ:
        os.environ.setdefault("GOMP_SPINCOUNT", SPIN_COUNT)


def _option_lines(path: Path) -> list[str]:
    """A config's top-level options, each with its default and its comment."""
    lines = re.findall(r"^\w+:.*(?:\n  \w+:.*)*", path.read_text(encoding="utf-8"), re.MULTILINE)
    return [line for line in lines if not line.startswith(("defaults:", "hydra:"))]


def _own_lines(command: str) -> list[str]:
    return [line for name in (command, "common") for line in _option_lines(shipped("configs") / f"{name}.yaml")]


def _names(lines: Iterable[str]) -> list[str]:
    return [line.partition(":")[0] for line in lines]


def _help(command: str) -> str:
    configs = shipped("configs")
    names = {group: shipped_names(configs / group, ".yaml") for group in ("experiment", "receiver", "launcher")}
    names["scenario"] = shipped_names(shipped("datasets") / "scenarios", ".yaml")
    names["checkpoint"] = shipped_names(shipped("checkpoints"), ".pt")
    trainer = ["", "Options of trainer.NAME:", *_option_lines(configs / "trainer/default.yaml")] * (command == "train")
    return "\n".join(
        [
            f"Usage: unfolded-{command} NAME=VALUE ...",
            *(f"       unfolded-{command} {example}" for example in EXAMPLES[command]),
            "",
            *(
                f"{group}: {', '.join(found)}"
                for group, found in names.items()
                if (command, group) != ("train", "receiver")
            ),
            "",
            "Options and their defaults:",
            *_own_lines(command),
            *trainer,
            "",
            "task.NAME, scenario.NAME and sweep.NAME=[...] set or vary the task: see docs/commands.md.",
            "`--cfg job` prints the whole configuration, with every such name.",
        ]
    )
