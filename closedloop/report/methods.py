"""What was done in a session, as a paragraph for a paper."""

import re
from itertools import pairwise
from statistics import median

from closedloop.core.records import Trial
from closedloop.protocol.registry import components_of, group_of
from closedloop.report.coil import coil_sentences
from closedloop.report.patterns import pattern_sentences
from closedloop.session.header import Header
from closedloop.session.reader import Session
from closedloop.stages.prose import listed, span
from closedloop.stages.resolved import ResolvedStage

_MOST_CONDITIONS = 12
REFERENCES = {
    "Daly et al. 2024": "Daly I, Williams N, Nasuto SJ (2024). TMS-evoked potential propagation reflects effective "
    "brain connectivity. Journal of Neural Engineering 21(6), 066038. doi:10.1088/1741-2552/ad9ee0",
    "Frazier et al. 2009": "Frazier P, Powell W, Dayanik S (2009). The knowledge-gradient policy for correlated "
    "normal beliefs. INFORMS Journal on Computing 21, 599–613. doi:10.1287/ijoc.1080.0314",
    "Marzetti et al. 2024": "Marzetti L, Basti A, Guidotti R, et al. (2024). Exploring motor network connectivity in "
    "state-dependent transcranial magnetic stimulation: a proof-of-concept study. Biomedicines 12, 955. "
    "doi:10.3390/biomedicines12050955",
    "Mutanen et al. 2018": "Mutanen TP, Metsomaa J, Liljander S, Ilmoniemi RJ (2018). Automatic and robust noise "
    "suppression in EEG and MEG: the SOUND algorithm. NeuroImage 166, 135–151. doi:10.1016/j.neuroimage.2017.10.021",
    "Tervo et al. 2022": "Tervo AE, Nieminen JO, Lioumis P, et al. (2022). Closed-loop optimization of transcranial "
    "magnetic stimulation with electroencephalography feedback. Brain Stimulation 15(2), 523–531. "
    "doi:10.1016/j.brs.2022.01.016",
}


def has_virtual_subject(header: Header) -> bool:
    stream = header.stream
    # Version 0.1.0 left no mark but the names that `lab` and `demo` give their streams.
    named = "virtual" not in stream.model_fields_set and re.fullmatch(r"closedloop-lab|demo-[0-9a-f]{8}", stream.name)
    return header.mode == "simulate" or stream.virtual or bool(named)


def _rehearsal(header: Header) -> list[str]:
    """First in the paragraph, which may be copied without the report's banner."""
    device, made_up = header.device, []
    if has_virtual_subject(header):
        made_up.append("the subject was virtual")
    if device.simulated or device.emulated:
        made_up.append("the coil was simulated" if device.simulated else "the stimulator was an emulator")
    nobody = ", so no person was stimulated" * (device.simulated or device.emulated)
    return [f"This was a simulated session: {listed(made_up)}{nobody}."] if made_up else []


def methods(session: Session) -> list[str]:
    """The paragraph, and then the references that it cites. It follows the stages, as far as the session got."""
    sentences, said = _recording(session), dict[str, int]()
    reached = max([*(each.stage for each in session.results), *(trial.stage for trial in session.trials)], default=0)
    for stage in session.stages[:reached]:
        sentences += _stage(session, stage, said)
    paragraph = " ".join(
        [*filter(None, sentences), *_by_the_operator(session), *_pulses(session), *_statistics(session)]
    )
    return [paragraph, *(entry for cited, entry in REFERENCES.items() if cited in paragraph)]


def _by_the_operator(session: Session) -> list[str]:
    """Where the session departed from its protocol."""
    sentences = []
    for stage in session.summary.stages:
        if stage.take > 1:
            sentences.append(f"Stage {stage.number} was begun {stage.take} times; its last take is described.")
        if stage.outcome == "skipped":
            sentences.append(f"The operator ended stage {stage.number} early.")
    if count := sum(trial.excluded for trial in session.trials):
        sentences.append(f"The operator left out {count} of the trials.")
    return sentences


def _stage(session: Session, stage: ResolvedStage, said: dict[str, int]) -> list[str]:
    """`said` holds the stage that first had each sentence, so that a later one can refer to it."""
    name = f"S{stage.label[1:]}"
    wait = []
    if stage.after_s:
        wait = [f"It began no sooner than {_time(stage.after_s)} after the end of stage {stage.after_stage}."]
    if stage.kind == "rest":
        return [f"{name} was a rest{f' of {_time(stage.duration_s)}' if stage.duration_s else ''}.", *wait]
    if stage.kind == "calibration":
        return [f"{name} was a calibration on resting EEG.", *wait]
    given = session.given_in(stage.number)
    if not given:
        return []
    columns = {key for trial in given for key in trial.values}
    used = [each for each in components_of(stage) if not each.columns or columns & set(each.columns)]
    sentences, same = [f"{name} had {_dose(session, stage, given)}{_pace(given)}.", *wait], dict[int, list[str]]()
    sentences += [*_conditions(session, stage, given), *pattern_sentences(session, stage)]
    for component in used:
        if not (sentence := component.sentence(session.calibration)):
            continue
        if (first := said.setdefault(sentence, stage.number)) == stage.number or group_of(component) != "measures":
            sentences.append(sentence)
        else:
            same.setdefault(first, []).append(component.name)
    sentences += [f"Responses ({listed(names)}) were measured as in stage {first}." for first, names in same.items()]
    if stage.sham:  # as they were given, which in a short stage is not the share that was asked for
        pulses = sum(trial.pulses for trial in given)
        shams = sum(trial.pulses for trial in given if trial.values.get("sham"))
        sentences.append(f"Of the stage's {pulses} pulses, {shams} ({shams / pulses:.0%}) were sham.")
    return sentences


def _time(seconds: float) -> str:
    return f"{seconds / 60:g} min" if seconds % 60 == 0 else f"{seconds:g} s"


def _dose(session: Session, stage: ResolvedStage, given: list[Trial]) -> str:
    """As it was given, with the share of the threshold that was asked for."""
    low, high = (float(f"{pick(trial.intensity for trial in given):.4g}") for pick in (min, max))
    dose = f"{span(low, high)} {session.header.device.intensity_unit}"
    shares = [each.target.percent_mt for each in stage.variants if each.threshold_source and each.target.percent_mt]
    sources = {each.threshold_source.stage for each in stage.variants if each.threshold_source}
    if len(shares) == len(stage.variants) and len(sources) == 1:
        [source] = sources
        origin = f"found in stage {source}" if source else "known beforehand"
        dose = f"{span(min(shares), max(shares))}% of the motor threshold {origin} ({dose})"
    return f"{len(given)} trial{'s' * (len(given) != 1)} at {dose}"


def _pace(given: list[Trial]) -> str:
    waits_s = [later.onset - earlier.onset for earlier, later in pairwise(given)]
    return f", a median of {median(waits_s):.1f} s apart" if waits_s else ""


def _conditions(session: Session, stage: ResolvedStage, given: list[Trial]) -> list[str]:
    count, parts = len(stage.conditions), []
    if not 0 < count <= _MOST_CONDITIONS:
        return [f"Its {count} conditions were shuffled."] * bool(count)
    for each in stage.conditions:
        own = [trial for trial in given if trial.condition == each.condition]
        parts.append(f"{each.condition}, {_dose(session, each, own) if own else 'no trial'}")
    return [f"Its conditions were shuffled: {'; '.join(parts)}."]


def _statistics(session: Session) -> list[str]:
    sentence = (
        "Responses were compared by the ratio of their medians. Its 95% confidence interval combined the medians' "
        "own, from interpolated order statistics, by the method of variance estimates recovery."
    )
    return [sentence] * bool(session.summary.comparisons)


def _recording(session: Session) -> list[str]:
    header, stream, bad = session.header, session.stream, len(session.bad_channels)
    verb = "simulated" if has_virtual_subject(header) else "replayed" if header.mode == "replay" else "recorded"
    sentences = [
        *_rehearsal(header),
        f"EEG was {verb} from {len(stream.of_kind('eeg'))} channels at {stream.rate_hz:g} Hz"
        f"{f', of which {bad} were left out as bad' if bad else ''}, and stimulation was controlled by closedloop "
        f"{header.versions.get('closedloop', '')} through its {header.device.name} driver.",
        *coil_sentences(session),
    ]
    if session.calibration:
        sentences.append(f"The calibration used {session.calibration.duration_s:g} s of resting EEG.")
    return sentences


def _pulses(session: Session) -> list[str]:
    given, sentences = [trial for trial in session.trials if trial.given], []
    device = session.header.device
    verb = "simulated" if device.simulated or device.emulated else "given"
    if given:
        doses = [target.intensity for trial in given for _, target in trial.each_pulse()]
        low, high, patterned = min(doses), max(doses), len(doses) > len(given)
        intensity = f"{low:.4g}" if low == high else f"{low:.4g}–{high:.4g}"
        sentences.append(
            f"In all, {len(doses)} pulses were {verb} at {intensity} {device.intensity_unit}, "
            f"{f'in {len(given)} trials ' * patterned}at least "
            f"{session.header.settings.safety.min_interval_s:g} s apart, and {session.summary.accepted} trials "
            "were accepted."
        )
    denied = {event.onset for event in session.events if event.kind == "denied"}
    commands = [event for event in session.events if event.kind == "operator" and event.onset not in denied]
    if changes := [event.text.removeprefix("set ") for event in commands if event.text.startswith("set ")]:
        sentences.append(f"During the session, the operator set {', '.join(changes)}.")
    return sentences
