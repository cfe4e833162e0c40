"""Commands forked from a server that has already imported the engine.

A fresh interpreter spends 2 s on that import, and the tests start several hundred. A fork is still a process of its
own, with its own arguments, folder, environment and files. It runs `closedloop.__main__`, and exits as Python does.
"""

import atexit
import functools
import gc
import importlib
import json
import os
import runpy
import select
import signal
import socket
import subprocess
import sys
from contextlib import suppress
from pathlib import Path

# What the daemon has imported before its loop starts. Any more could hide an import that stalls the loop.
PRELOADED = ("closedloop.cli", "closedloop.engine.engine")
# These do without the engine, so they start afresh.
LIGHT = ("driver", "bridge", "console")


def can_fork(arguments):
    return sys.platform == "linux" and bool(arguments) and arguments[0] not in LIGHT


class Fork:
    """`closedloop ARGUMENTS`, with the part of `subprocess.Popen` that the tests use."""

    def __init__(self, arguments, stdin, stdout, stderr, cwd=None):
        self.args, self.returncode = [sys.executable, "-m", "closedloop", *arguments], None
        request = {"arguments": arguments, "cwd": str(Path(cwd or ".").resolve(strict=True)), "env": dict(os.environ)}
        self._news, theirs = socket.socketpair(type=socket.SOCK_SEQPACKET)
        with theirs:
            files = [each.fileno() for each in (stdin, stdout, stderr, theirs)]
            socket.send_fds(_server(), [json.dumps(request).encode()], files)
        self.pid = self._next_number()

    def _next_number(self):
        if number := self._news.recv(32):
            return int(number)
        raise ChildProcessError("the fork server has failed; its message is in the captured stderr")

    def poll(self):
        with suppress(subprocess.TimeoutExpired):
            self.wait(0)
        return self.returncode

    def wait(self, timeout=None):
        if self.returncode is None:
            if not select.select([self._news], [], [], timeout)[0]:
                raise subprocess.TimeoutExpired(self.args, timeout)
            with self._news:
                self.returncode = self._next_number()
        return self.returncode

    def send_signal(self, number):
        if self.poll() is None:
            with suppress(ProcessLookupError):
                os.kill(self.pid, number)

    def terminate(self):
        self.send_signal(signal.SIGTERM)

    def kill(self):
        self.send_signal(signal.SIGKILL)


@functools.cache
def _server():
    """The socket of this process's server, which ends when the socket is closed."""
    ours, theirs = socket.socketpair(type=socket.SOCK_SEQPACKET)
    with theirs:
        command = [sys.executable, "-m", __name__]
        server = subprocess.Popen(command, stdin=theirs, stdout=subprocess.DEVNULL, cwd=Path(__file__).parents[1])
    atexit.register(server.wait)
    atexit.register(ours.close)
    return ours


def _next_command():
    """Returns only in a fork: its request, and its standard files followed by the socket for its news."""
    signal.signal(signal.SIGCHLD, signal.SIG_IGN)  # leaves no zombies
    with socket.socket(fileno=os.dup(0)) as requests:
        while True:
            request, files, _, _ = socket.recv_fds(requests, 1 << 18, 4)
            if not request:
                os._exit(0)
            if not os.fork():
                signal.signal(signal.SIGCHLD, signal.SIG_DFL)
                return json.loads(request), files
            for file in files:
                os.close(file)


def _fork_and_report(news):
    """Only a parent learns how a process ended, so one stays behind to tell the test. Returns in the child."""
    if pid := os.fork():
        with suppress(BrokenPipeError):
            os.write(news, b"%d" % pid)
            os.write(news, b"%d" % os.waitstatus_to_exitcode(os.waitpid(pid, 0)[1]))
        os._exit(0)
    os.close(news)


def _serve():
    for name in PRELOADED:
        importlib.import_module(name)
    gc.freeze()  # or each fork's first collection copies every page
    request, (*standard, news) = _next_command()
    for number, file in enumerate(standard):
        os.dup2(file, number)
        os.close(file)
    _fork_and_report(news)
    os.chdir(request["cwd"])
    os.environ.clear()
    os.environ.update(request["env"])
    sys.path[0], sys.argv[1:] = request["cwd"], request["arguments"]
    runpy.run_module("closedloop", run_name="__main__", alter_sys=True)


if __name__ == "__main__":
    _serve()
