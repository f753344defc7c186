"""The command `unfolded-train`."""

from unfolded.cli.front import prepare


def main() -> None:
    prepare("train")
    from unfolded.cli.launch import launch
    from unfolded.cli.training import run

    launch("train", run)
