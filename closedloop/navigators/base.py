"""What a link to a navigator offers."""

from abc import ABC, abstractmethod

from closedloop.core.pose import Pose


class Navigator(ABC):
    """A link that says where the coil is. It must send nothing that can fire a coil or move a robot.

    It is made with `navigator.address`, and with `navigator.options` as keyword arguments. Making it must not connect.
    One thread calls `open`, then `read` again and again, then `close`. After any exception it starts over.
    """

    def __init__(self, address: str) -> None:
        self.address = address

    @abstractmethod
    def open(self) -> None:
        """Connect, within a few seconds. Raise `OSError` if the navigator is not there."""

    @abstractmethod
    def read(self) -> Pose | None:
        """The newest pose, or None if none has come within about 0.05 s. Raise `OSError` if the link is lost.

        While the coil or the head is hidden, return `Pose(problem=...)` or None, and never the last pose again.
        """

    def close(self) -> None:  # noqa: B027 (a link may hold nothing)
        """Let go of the connection. It is also called after an `open` that failed."""
