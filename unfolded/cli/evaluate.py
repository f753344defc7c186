"""The command `unfolded-evaluate`."""

from unfolded.cli.front import prepare


def main() -> None:
    prepare("evaluate")
    from unfolded.cli.evaluating import run
    from unfolded.cli.launch import launch

    launch("evaluate", run)
