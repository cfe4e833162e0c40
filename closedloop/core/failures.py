"""An exception that we did not raise, in words."""

import os
import traceback
from pathlib import Path

from closedloop.core.errors import ClosedLoopError

_NOT_A_LABS = tuple(f"{folder}{os.sep}" for folder in (Path(__file__).parent.parent, Path(os.__file__).parent))


def system_reason(error: BaseException) -> str:
    """Why a file, a port or a socket could not be used, without `[Errno 2]` and the name that the caller repeats."""
    if not isinstance(error, OSError):
        return str(error)
    # pyserial and `socket.create_server` put the name, and the number again, into `strerror`.
    known = os.strerror(error.errno) if isinstance(error.errno, int) and error.errno > 0 else ""
    return known if known and known in str(error) else error.strerror or str(error)


def describe_os_error(error: OSError) -> str:
    return f"cannot use {error.filename}: {system_reason(error)}" if error.filename else system_reason(error)


def describe_exception(error: BaseException) -> str:
    """For whoever wrote the code that raised it: what went wrong, and in which line."""
    if isinstance(error, SyntaxError) and error.lineno:
        line = f": {error.text.strip()!r}" if error.text else ""
        return f"line {error.lineno} of {Path(error.filename or '').name} is not valid Python ({error.msg}){line}"
    if isinstance(error, ClosedLoopError) or not (frame := _culprit(error)):
        return system_reason(error) or type(error).__name__
    return f"line {frame.lineno} of {Path(frame.filename).name} {_deed(error)}"


def _deed(error: BaseException) -> str:
    from pydantic import ValidationError  # not at the top, since `--help` imports this module

    from closedloop.core.validation import explain_unknown

    if isinstance(error, ValidationError):
        return f"made an invalid {error.title}: {explain_unknown(error)}"
    if isinstance(error, ModuleNotFoundError) and error.name:
        return f"imports {error.name}, which is not installed"
    if isinstance(error, SystemExit):
        return "tried to end the program"
    if isinstance(error, OSError) and error.filename:
        return describe_os_error(error)
    if isinstance(error, KeyError) and len(error.args) == 1:
        return f"looked up the key {error.args[0]!r}, which is not there"
    text = " ".join(system_reason(error).split())
    return f"raised {type(error).__name__}{f' ({text})' * bool(text)}"


def _culprit(error: BaseException) -> traceback.FrameSummary | None:
    """The innermost line of a lab's own code if there is one, or else the innermost of all."""
    summary = traceback.StackSummary.extract(traceback.walk_tb(error.__traceback__), lookup_lines=False)
    frames = [frame for frame in summary if not frame.filename.startswith("<")]
    own = [each for each in frames if not each.filename.startswith(_NOT_A_LABS) and "-packages" not in each.filename]
    return (own or frames)[-1] if frames else None
