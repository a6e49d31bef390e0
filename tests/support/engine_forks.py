"""OpenDSS's worker as a fork of a process that has only imported it.

A new process takes far longer to import than to read a small model. A fork runs the same command,
and is as untouched by earlier models and by a test's patches.
"""

import json
import os
import select
import signal
import subprocess
import sys
import tempfile
import threading
from contextlib import contextmanager
from pathlib import Path
from types import SimpleNamespace

import pytest

_SERVER = """
import gc, json, os, sys
import opendssdirect
import feeders.opendss.worker

gc.freeze()
child = None
for line in sys.stdin:
    if child:
        os.waitpid(child, 0)  # only now, so that its number could not pass to another process
    if not (child := os.fork()):
        (code, *sys.argv[1:]), folder, log = json.loads(line)
        os.dup2(os.open(os.devnull, os.O_RDONLY), 0)
        for stream in (1, 2):
            os.dup2(os.open(log, os.O_WRONLY | os.O_APPEND), stream)
        os.chdir(folder)
        opendssdirect.Basic.DataPath(folder)
        exec(code, {})
        os._exit(0)
    print(child, flush=True)
    end = os.waitid(os.P_PID, child, os.WEXITED | os.WNOWAIT)
    print(end.si_status if end.si_code == os.CLD_EXITED else -end.si_status, flush=True)
"""


class Fork:
    """As much of a `Popen` as the importer uses."""

    def __init__(self, server, command, folder, log):
        server.stdin.write(json.dumps([command[2:], str(folder), log.name]).encode() + b"\n")
        self.answers, self.returncode = server.stdout, None
        self.pid = int(self.answers.readline())

    def wait(self, timeout=None):
        if self.returncode is None:
            if not select.select([self.answers], [], [], timeout)[0]:
                raise subprocess.TimeoutExpired("the engine", timeout)
            self.returncode = int(self.answers.readline())
        return self.returncode

    def kill(self):
        if self.returncode is None:
            os.kill(self.pid, signal.SIGKILL)


@contextmanager
def engine_in_forks():
    owner, server = (os.getpid(), threading.get_ident()), None

    def start(command, size, program, stdin, stdout, stderr, cwd):
        nonlocal server
        if (os.getpid(), threading.get_ident()) != owner:  # the server takes one job at a time
            return subprocess.Popen(command, size, program, stdin, stdout, stderr, cwd=cwd)
        if server is None:
            code = f"import sys; sys.path.insert(0, {str(Path(__file__).parents[2])!r})\n{_SERVER}"
            pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "bufsize": 0}
            server = subprocess.Popen([sys.executable, "-c", code], cwd=home, **pipes)
        return Fork(server, command, cwd, stdout)

    with tempfile.TemporaryDirectory() as home, pytest.MonkeyPatch.context() as patch:
        if sys.platform == "linux":  # elsewhere, libraries that have been loaded may not survive
            forking = SimpleNamespace(**vars(subprocess) | {"Popen": start})
            patch.setattr("feeders.opendss.importer.subprocess", forking)
        yield
        if server:
            server.kill()
            server.communicate()
