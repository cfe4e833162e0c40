"""Other closedloop commands as child processes that cannot outlive their parent."""

import os
import signal
import subprocess
import sys
import tempfile
import threading
from collections.abc import Mapping, Sequence
from typing import Self

from closedloop.core.errors import ClosedLoopError, InputError
from closedloop.service.windows_console import stop_when_window_closes

_HAS_PARENT = "CLOSEDLOOP_CHILD"
_GRACE_S = 5.0


def stop_event() -> threading.Event:
    """Set by Ctrl-C, by SIGTERM, by closing the terminal, and in a `Child` when its parent closes the pipe or dies."""
    stop = threading.Event()
    for name in ("SIGINT", "SIGTERM", "SIGHUP", "SIGBREAK"):
        number = getattr(signal, name, None)
        if number and (name != "SIGHUP" or signal.getsignal(number) != signal.SIG_IGN):  # respect nohup
            signal.signal(number, lambda *_: stop.set())
    stop_when_window_closes(stop)

    def follow_parent(pipe: int) -> None:
        os.read(pipe, 1)
        stop.set()

    if os.environ.get(_HAS_PARENT):
        # On Windows, a read that waits on standard input blocks the loading of libraries.
        pipe, nothing = os.dup(0), os.open(os.devnull, os.O_RDONLY)
        os.dup2(nothing, 0)
        os.close(nothing)
        threading.Thread(target=follow_parent, args=(pipe,), daemon=True).start()
    return stop


class Child:
    """A command in a process of its own, which ends with its `with` block."""

    def __init__(self, arguments: Sequence[str], environment: Mapping[str, str] | None = None) -> None:
        self._name = arguments[0]
        self._messages = tempfile.TemporaryFile()  # noqa: SIM115
        self.process = subprocess.Popen(
            # -P keeps a `drivers` folder in the working directory from hiding ours.
            [sys.executable, "-P", "-m", "closedloop", *arguments],
            stdin=subprocess.PIPE,
            stdout=subprocess.PIPE,
            stderr=self._messages,
            env={**os.environ, **(environment or {}), _HAS_PARENT: "1", "PYTHONIOENCODING": "utf-8"},
            # Ctrl-C goes to the parent, which stops its children in order.
            start_new_session=True,
            creationflags=getattr(subprocess, "CREATE_NEW_PROCESS_GROUP", 0),
        )

    def first_line(self) -> str:
        """Of its output. It waits for that, or raises why there is none."""
        line = self.process.stdout.readline() if self.process.stdout else b""
        if not line:
            self.process.wait()
            self.check()
        return line.decode().strip()

    def check(self) -> None:
        """Raise the child's last message if it has failed."""
        status = self.process.poll()
        if not status:
            return
        self._messages.seek(0)
        lines = self._messages.read().decode(errors="replace").strip().splitlines()
        last = lines[-1].removeprefix("error: ") if lines else ""
        if status == 2:
            raise InputError(last)
        raise ClosedLoopError(f"`closedloop {self._name}` ended with status {status}. Its last message: {last}")

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *error: object) -> None:
        try:
            self.process.communicate(timeout=_GRACE_S)  # closes the pipe, which asks it to stop
        except subprocess.TimeoutExpired:
            self.process.kill()
            self.process.communicate()
        self._messages.close()
