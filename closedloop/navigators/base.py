"""What a link to a navigator offers."""

from abc import ABC, abstractmethod

from closedloop.core.pose import Pose


class Navigator(ABC):
    """A link to a navigation system, which says where the coil is. Subclass it to connect your own.

    Name the subclass in `navigator.kind`. It is made with `navigator.address`, and with `navigator.options` as keyword
    arguments. Its constructor must not connect. One thread then calls `open`, `read` again and again, and `close`.
    After any exception, that thread calls `close` and starts again with `open`.

    A link must send nothing that can fire a coil or move a robot.

    Args:
        address: The text of `navigator.address`, such as `127.0.0.1:60000`. It is kept as `self.address`.
    """

    def __init__(self, address: str) -> None:
        self.address = address

    @abstractmethod
    def open(self) -> None:
        """Connect to the navigation system. It must return or raise within a few seconds.

        Raises:
            OSError: The system is not there.
        """

    @abstractmethod
    def read(self) -> Pose | None:
        """Wait up to about 0.05 s for the coil's pose.

        While the coil or the head is hidden, return `Pose(problem="...")` or `None`. Never return the last pose again,
        because a pulse could then be given with the coil somewhere else.

        Returns:
            The newest `Pose`, with its position in millimetres, or `None` if no new one has come.

        Raises:
            OSError: The link is lost.
        """

    def close(self) -> None:  # noqa: B027 (a link may hold nothing)
        """Release the connection. It is also called after an `open` that failed. By default it does nothing."""
