"""What a command answers at once, before it takes seconds to import torch: help, the version and a mistyped option."""

import ast
import difflib
import os
import re
import sys
import textwrap
from itertools import pairwise
from pathlib import Path

from unfolded import __version__
from unfolded.support.errors import InputError, check_choice
from unfolded.support.files import shipped, shipped_names

# Idle threads spin this many times before they sleep. OpenMP's own 300,000 starve each other on a busy machine.
SPIN_COUNT = "2000"
# Groups of options whose entries are the task's and the scenario's fields.
BLANKS = ("task", "scenario", "sweep")
GROUPS = {"evaluate": ["model"], "train": ["trainer"]}
HYDRA_FLAGS = (
    *("-m", "--multirun", "-cd", "--config-dir", "-cn", "--config-name", "-cp", "--config-path", "-c", "--cfg", "-r"),
    *("--run", "-p", "--package", "-i", "--info", "--resolve", "--hydra-help", "-sc", "--shell-completion"),
    "--experimental-rerun",
)
# What people call an option, where that is nothing like its name.
ALIASES = {
    **dict.fromkeys(("snr", "ebn0", "ebn0_db", "ebno"), "snr_db"),
    **dict.fromkeys(("out", "output", "outdir", "dir", "o"), "output_dir"),
    **dict.fromkeys(("frames", "runs", "n"), "trials"),
    **dict.fromkeys(("epochs", "max_steps"), "steps"),
    **{"lr": "learning_rate", "ckpt": "checkpoint", "gpu": "device", "xi": "data_power", "t": "slots", "file": "input"},
}
EXAMPLES = {
    "evaluate": {
        "experiment=multi_user trials=10": "the methods and sweeps of an experiment",
        "checkpoint=uamp_sbl": "a trained model beside its classical rivals",
        "input=capture.mat receiver=refined": "positions and bits from your own frames",
        "input=walk.mat calibrate=true": "what is wrong with your site, from a few surveyed positions",
        "walls=street": "where to hang the RISs",
    },
    "train": {
        "experiment=quick trainer.steps=100": "unfold and train the model of an experiment",
        "checkpoint=multi_user_short input=capture.mat": "fine-tune on your own frames",
    },
}
COMMON = {
    "evaluate": (
        "experiment",
        "checkpoint",
        "input",
        "receiver",
        "trials",
        "output_dir",
        "imports",
        "resume",
        "overwrite",
    ),
    "train": ("experiment", "checkpoint", "input", "trainer.steps", "output_dir", "imports", "resume", "overwrite"),
}
# The help only names these, so that it stays one page.
SELDOM = (
    *("objective", "baseline", "rivals", "by_layer", "finding", "stop_errors", "stop_width", "merge", "memory_gb"),
    *("workers", "trainer.gradient_clip", "trainer.detach_every", "trainer.repeats", "trainer.patience"),
    *("trainer.rival_metric", "trainer.rival_frames"),
)
OF_THE_TASK = {
    "scenario=NAME": "the geometry and sizes; scenario.file=FILE reads your own",
    "scenario.slots=64": "one option of the scenario, such as ris_shape, antennas or phase_design",
    "task.snr_db=10": "one option of the task",
    "'sweep.snr_db=[0,10]'": "the points to evaluate at, for any option of the task or the scenario",
}


def prepare(command: str) -> None:
    """Exits if the arguments need no more than this module."""
    arguments = sys.argv[1:]
    if {"-h", "--help", "-help", "help"} & set(arguments):
        print(_help(command))
        sys.exit(0)
    if {"--version", "-V"} & set(arguments):
        print(f"unfolded {__version__}")
        sys.exit(0)
    try:
        _check_spelling(command, arguments)
    except InputError as error:
        sys.exit(f"error: {error}")
    if "OMP_WAIT_POLICY" not in os.environ:
        os.environ.setdefault("GOMP_SPINCOUNT", SPIN_COUNT)


def top_level_options() -> list[str]:
    """Of either command."""
    return list(dict.fromkeys(name for command in GROUPS for name in _known(command)))


def _known(command: str) -> list[str]:
    return list(dict.fromkeys([*(name.partition(".")[0] for name in options_of(command)), *BLANKS, *GROUPS[command]]))


def _check_spelling(command: str, arguments: list[str]) -> None:
    flags = [argument.partition("=")[0] for argument in arguments if re.match(r"--?[a-zA-Z]", argument)]
    for argument, following in pairwise([*arguments, ""]):
        flag, _, value = argument.partition("=")
        if flag in flags and flag not in HYDRA_FLAGS:
            value = value or (following if following and following not in flags and "=" not in following else "true")
            meant = _meant(command, flag.lstrip("-").replace("-", "_"))
            raise InputError(
                f"Options are written NAME=VALUE. {f'Did you mean {meant}={value}?' if meant else 'See --help.'}"
            )
    # Other configs bring other options, and what only an experiment sets is left to the full check.
    if {"-cn", "--config-name", "-cp", "--config-path", "-cd", "--config-dir"} & set(flags):
        return
    for argument in (
        argument for argument in arguments if "=" in argument and not argument.startswith(("+", "~", "-"))
    ):
        key, _, value = argument.partition("=")
        name = key.partition(".")[0]
        if not name.startswith("hydra") and name not in (
            *_known(command),
            "trainer",
            "unfold",
            "trials",
            "plots",
            "methods",
        ):
            if (meant := _meant(command, key)) and meant not in difflib.get_close_matches(name, _known(command), 1):
                raise InputError(f"Unknown option {key!r}. Did you mean {meant}={value}?")
            check_choice("option", name, _known(command))


def _meant(command: str, name: str) -> str | None:
    """The option that `name` most likely stands for, at any depth."""
    full = {key.rpartition(".")[2]: key for key in reversed([*_known(command), *options_of(command), *_task_options()])}
    last = name.lower().rpartition(".")[2]
    last = last if last in full and last != "file" else ALIASES.get(last, last)
    return next((full[found] for found in difflib.get_close_matches(last, full, 1)), None)


def _task_options() -> list[str]:
    """Read from the source, since importing it takes seconds."""
    package, found = Path(__file__).parents[1], []
    for path in (package / "system/scenario.py", *sorted(package.glob("tasks/**/*.py"))):
        for node in ast.parse(path.read_bytes()).body:
            if isinstance(node, ast.ClassDef) and re.fullmatch(
                r"Scenario|(Receiver|MultiUser|Sparse|Channel|Clustered|Pilots|Measurements|Scma|Tracking)Task",
                node.name,
            ):
                names = (ast.unparse(line.target) for line in node.body if isinstance(line, ast.AnnAssign))
                found += [f"{'scenario' if node.name == 'Scenario' else 'task'}.{name}" for name in names]
    return found


def options_of(command: str) -> dict[str, tuple[str, str]]:
    """The default and the comment of each option in the command's configs."""
    found = {}
    for name in (command, "common", *["trainer/default"] * (command == "train")):
        text, group = (shipped("configs") / f"{name}.yaml").read_text(encoding="utf-8"), ""
        for indent, key, default, comment in re.findall(r"^( *)(\w+): *(.*?)(?:  # (.*))?$", text, re.MULTILINE):
            group = group if indent else key
            if group not in ("defaults", "hydra") and default:
                found[f"{'trainer.' * ('/' in name)}{f'{group}.' * bool(indent)}{key}"] = default, comment
    return found


def _help(command: str) -> str:
    def table(rows: dict[str, str], width: int = 30) -> list[str]:
        return [
            textwrap.fill(f"  {left:<{width}} {right}".rstrip(), 100, subsequent_indent=" " * (width + 3))
            for left, right in rows.items()
        ]

    def explained(names: list[str]) -> list[str]:
        shown = {name: "" if re.match(r"null|\W", options[name][0]) else options[name][0] for name in names}
        return table({f"{name}={default}": options[name][1] for name, default in shown.items()})

    options, configs = options_of(command), shipped("configs")
    names = {group: shipped_names(configs / group, ".yaml") for group in ("experiment", "receiver", "launcher")}
    names["scenario"] = shipped_names(shipped("datasets") / "scenarios", ".yaml")
    names["checkpoint"] = shipped_names(shipped("checkpoints"), ".pt")
    if command == "train":
        texts = {name: (configs / f"experiment/{name}.yaml").read_text("utf-8") for name in names["experiment"]}
        names["experiment"] = [name for name, text in texts.items() if re.search(r"^model:|/model:", text, re.M)]
    listed = {group: ", ".join(found) for group, found in names.items() if (command, group) != ("train", "receiver")}
    return "\n".join(
        [
            f"Usage: unfolded-{command} NAME=VALUE ...\n",
            *(f"  unfolded-{command} {example}\n      {meaning}" for example, meaning in EXAMPLES[command].items()),
            "\nCommon options, with their defaults:",
            *explained(list(COMMON[command])),
            *table(OF_THE_TASK),
            "\nOther options:",
            *explained([name for name in options if name not in (*COMMON[command], *SELDOM)]),
            *table({"and": ", ".join(name for name in options if name in SELDOM)}, 3),
            "\nShipped names:",
            *table(listed, 11),
            "\ndocs/options.md lists them all. `--cfg job` prints the whole configuration.",
        ]
    )
