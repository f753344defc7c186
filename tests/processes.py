"""Runs a command in a process of its own. It is forked, which spares the seconds that importing torch takes."""

import multiprocessing
import os
import socket
import sys
import tempfile

import torch
from hydra.core.global_hydra import GlobalHydra

from tests.conftest import ROOT


def free_port():
    with socket.socket() as listener:
        listener.bind(("127.0.0.1", 0))
        return str(listener.getsockname()[1])


def forked(module, *arguments, **environment):
    def run():
        os.environ.update(environment)
        torch.set_num_threads(1)  # threads do not survive a fork
        GlobalHydra.instance().clear()
        # Lightning starts its other processes from the script's name.
        script = ROOT / f"{module.__name__.rpartition('.')[2]}.py"
        sys.modules["__main__"].__file__, sys.modules["__main__"].__spec__ = str(script), None
        sys.argv, sys.stdout, sys.stderr = [str(script), *map(str, arguments)], output, output
        for stream in (1, 2):
            os.dup2(output.fileno(), stream)
        module.main()
        # Joblib's idle workers would hold up the exit.
        if loky := sys.modules.get("joblib.externals.loky"):
            loky.get_reusable_executor(reuse=True).shutdown(kill_workers=True)

    output = tempfile.TemporaryFile("w+")  # noqa: SIM115
    process = multiprocessing.get_context("fork").Process(target=run)
    process.start()
    process.output = output
    return process


def finished(*processes, status=0):
    """What they printed."""
    printed = ""
    for process in processes:
        process.join(120)
        process.kill()
        process.output.seek(0)
        printed += process.output.read()
    assert [process.exitcode for process in processes] == [status] * len(processes), printed
    return printed
