"""What was done in a session, as a paragraph for a paper."""

import re

from closedloop.protocol.registry import components_of
from closedloop.session.header import Header
from closedloop.session.reader import Session
from closedloop.stages.prose import listed
from closedloop.stages.resolved import ResolvedStage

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
    """The paragraph, and then the references that it cites. Only stages that gave a pulse are described."""
    sentences = _recording(session) + [sentence for stage in session.stages for sentence in _stage(session, stage)]
    paragraph = " ".join([*dict.fromkeys(filter(None, sentences)), *_pulses(session)])
    return [paragraph, *(entry for cited, entry in REFERENCES.items() if cited in paragraph)]


def _stage(session: Session, stage: ResolvedStage) -> list[str]:
    given = [trial for trial in session.trials if trial.given and trial.stage == stage.number]
    if not given:
        return []
    columns = {key for trial in given for key in trial.values}
    used = [each for each in components_of(stage) if not each.columns or columns & set(each.columns)]
    sentences = [each.sentence(session.calibration) for each in used]
    if stage.sham:  # as they were given, which in a short stage is not the share that was asked for
        shams = sum(bool(trial.values.get("sham")) for trial in given)
        sentences.append(f"Of the stage's {len(given)} pulses, {shams} ({shams / len(given):.0%}) were sham.")
    return sentences


def _recording(session: Session) -> list[str]:
    header, stream, bad = session.header, session.stream, len(session.bad_channels)
    verb = "simulated" if has_virtual_subject(header) else "replayed" if header.mode == "replay" else "recorded"
    sentences = [
        *_rehearsal(header),
        f"EEG was {verb} from {len(stream.of_kind('eeg'))} channels at {stream.rate_hz:g} Hz"
        f"{f', of which {bad} were left out as bad' if bad else ''}, and stimulation was controlled by closedloop "
        f"{header.versions.get('closedloop', '')} through its {header.device.name} driver.",
    ]
    if session.calibration:
        sentences.append(f"The calibration used {session.calibration.duration_s:g} s of resting EEG.")
    return sentences


def _pulses(session: Session) -> list[str]:
    given, sentences = [trial for trial in session.trials if trial.given], []
    device = session.header.device
    verb = "simulated" if device.simulated or device.emulated else "given"
    if given:
        low, high = (pick(trial.intensity for trial in given) for pick in (min, max))
        intensity = f"{low:g}" if low == high else f"{low:g}–{high:g}"
        sentences.append(
            f"In all, {len(given)} pulses were {verb} at {intensity} {device.intensity_unit}, at least "
            f"{session.header.settings.safety.min_interval_s:g} s apart, and {session.summary.accepted} trials "
            "were accepted."
        )
    denied = {event.onset for event in session.events if event.kind == "denied"}
    commands = [event for event in session.events if event.kind == "operator" and event.onset not in denied]
    if changes := [event.text.removeprefix("set ") for event in commands if event.text.startswith("set ")]:
        sentences.append(f"During the session, the operator set {', '.join(changes)}.")
    return sentences
