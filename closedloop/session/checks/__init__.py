"""What can be checked of a session from its files alone. No engine runs, and no code that the session names."""

from closedloop.session.checks.files import file_problem
from closedloop.session.checks.pulses import pulse_problem
from closedloop.session.checks.record import Record, read_record
from closedloop.session.reader import Session


def first_problem(session: Session) -> str:
    """A file that is not whole, files that disagree, or a pulse outside its limits; else an empty string."""
    return problem_in(read_record(session.folder, session.header))


def problem_in(record: Record) -> str:
    return file_problem(record) or pulse_problem(record)
