"""A command in a process of its own, forked from one that has imported torch already. That saves 3 s a call."""

import multiprocessing
import os
import subprocess
import tempfile
from pathlib import Path

from edgevs.cli import main

_CONTEXT = multiprocessing.get_context("forkserver")
_CONTEXT.set_forkserver_preload(["edgevs.training.run", "edgevs.reports.explain", "edgevs.cli", "lightgbm"])


def _command(arguments, cwd, environment, outputs):
    os.chdir(cwd)
    os.environ.clear()
    os.environ.update(environment)
    for descriptor, path in enumerate(outputs, 1):
        os.dup2(os.open(path, os.O_WRONLY | os.O_CREAT), descriptor)
    main(arguments)


def run(arguments, cwd):
    with tempfile.TemporaryDirectory() as folder:
        outputs = [Path(folder, name) for name in ("stdout", "stderr")]
        process = _CONTEXT.Process(target=_command, args=(arguments, cwd or os.getcwd(), dict(os.environ), outputs))
        process.start()
        process.join()
        return subprocess.CompletedProcess(arguments, process.exitcode, *(path.read_text() for path in outputs))
