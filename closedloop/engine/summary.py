"""The session's summary, from what the engine has kept."""

from collections.abc import Sequence

from closedloop.core.course import Course
from closedloop.core.records import Summary
from closedloop.engine.io import End
from closedloop.engine.services import Services
from closedloop.engine.tabulate import findings, with_responses
from closedloop.stages.resolved import ResolvedStage
from closedloop.stages.tally import phase_results


def summarise(services: Services, stages: Sequence[ResolvedStage], course: Course, end: End) -> Summary:
    trials, latest = services.log.trials, services.latest
    curves = {number: each.recruitment for number, each in services.results.by_stage.items() if each.recruitment}
    summary = Summary(
        pulses=services.pacing.pulses,
        stop_reason=end.stop_reason,
        detail=end.detail,
        accepted=sum(trial.accepted for trial in trials),
        refused=sum(not trial.given for trial in trials),
        duration_s=services.feed.signal.onset,
        best=latest.best,
        map=latest.map,
        threshold=latest.threshold,
        recruitment=list((curves | latest.recruitment).values()),
        results=findings(services.results.by_stage.values()),
        rescored={key: value for key, value in services.log.rescored.items() if int(key) not in services.log.excluded},
        phase=phase_results(trials),
        missed_cues=services.feed.missed_cues,
    )
    return with_responses(summary, trials, stages, course)
