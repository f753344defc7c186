"""Runs a command in a process of its own. It is forked, which spares the seconds that importing torch takes."""

import multiprocessing
import os
import socket
import sys
import tempfile

from hydra.core.global_hydra import GlobalHydra


def free_port():
    with socket.socket() as listener:
        listener.bind(("127.0.0.1", 0))
        return str(listener.getsockname()[1])


def forked(module, *arguments, **environment):
    def run():
        os.environ.update(environment)
        GlobalHydra.instance().clear()
        sys.argv, sys.stdout, sys.stderr = ["command", *map(str, arguments)], output, output
        module.main()

    output = tempfile.TemporaryFile("w+")  # noqa: SIM115
    process = multiprocessing.get_context("fork").Process(target=run)
    process.start()
    process.output = output
    return process


def finished(*processes, status=0):
    """What they printed."""
    printed = ""
    for process in processes:
        process.join(200)
        process.kill()
        process.output.seek(0)
        printed += process.output.read()
    assert [process.exitcode for process in processes] == [status] * len(processes), printed
    return printed
