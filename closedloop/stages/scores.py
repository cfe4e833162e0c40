"""What a measure that learns says of its trials, as it sees them now."""

from typing import NamedTuple

from closedloop.core.records import Trial


class Score(NamedTuple):
    """One trial's response, with the SD that noise adds to it."""

    response: float
    sd: float
    whole: float | None = None
    """Its size by a second definition, if the trials show that the two may disagree."""

    def applied_to(self, trial: Trial) -> Trial:
        values = trial.values | {"response_sd": self.sd, "response_whole": self.whole}
        return trial.replace(response=self.response, values=values)


Scores = dict[int, Score]
"""By attempt."""
