"""Whether the session goes on, waits or ends."""

from collections.abc import Callable

from closedloop.core.errors import InputError
from closedloop.engine.arming import Arming
from closedloop.engine.io import End, Job
from closedloop.engine.jobs import describe_failure
from closedloop.engine.outbox import Outbox


class Control:
    """The operator's pause, the engine's own hold, and the end."""

    def __init__(self, arming: Arming, outbox: Outbox) -> None:
        self._arming, self._outbox = arming, outbox
        self.paused = False
        self.hold = ""
        """Why the engine has paused itself."""
        self.doubts: dict[str, str] = {}
        """By kind of result, what the operator must hear before the next stimulation."""
        self._raised: dict[str, str] = {}
        self.stage_change: Callable[[], None] | None = None
        """A skip or a repeat that is waiting to be carried out. No pulse is commanded meanwhile."""
        self.ending: End | None = None
        self.retry: Callable[[], None] | None = None
        """What failed and ended the session, to be tried again if that is resumed."""

    def wait_for_operator(self, *reasons: str) -> None:
        """If there is a reason, or a doubt. Each doubt is raised once."""
        self.hold_for(*self.doubts.values(), *reasons)
        self._raised, self.doubts = self.doubts, {}

    def hold_for(self, *reasons: str) -> None:
        """If there is a reason. The doubts are kept for the next stimulation."""
        self._raised = {}
        if reason := "; ".join(filter(None, reasons)):
            self.paused, self.hold = True, reason
            self._outbox.tell("hold", reason)

    def withdraw_hold(self) -> dict[str, str]:
        """Its stage is left. The pause stays, and the doubts that got no answer will be raised again."""
        unanswered = {kind: doubt for kind, doubt in self._raised.items() if doubt and self.hold}
        self.doubts, self.hold = unanswered | self.doubts, ""
        return unanswered

    def unpause(self) -> None:
        self.paused, self.hold = False, ""

    def fail(self, reason: str) -> None:
        """Disarm, and say why even if that has happened already."""
        self._outbox.warn(reason, until="armed")
        self._arming.disarm(reason)

    def end(self, stop_reason: str, detail: str = "", retry: Callable[[], None] | None = None) -> None:
        """Disarm now. The session closes once the last attempt is accounted for."""
        self.retry = retry or self.retry
        self._arming.disarm(detail or f"the session has ended: {stop_reason}")
        self.ending = self.ending or End(stop_reason=stop_reason, detail=detail)

    def abort(self, job: Job, retry: Callable[[], None]) -> None:
        """End on a job that the session cannot do without."""
        if isinstance(job.error, InputError):
            self.end("bad_input", str(job.error), retry)
        else:
            self.end("fault", describe_failure(job), retry)
