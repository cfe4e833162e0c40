"""What was done in a session, as a paragraph for a paper."""

import re

from closedloop.core.protocol import Config, Stage
from closedloop.session.header import Header
from closedloop.session.reader import Session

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
_PARAMETERS = {"x_mm": "lateral position", "y_mm": "anterior position", "orientation_deg": "orientation"}
_PARAMETERS |= {"phase_deg": "phase", "intensity": "intensity"}


def methods(session: Session) -> list[str]:
    """The paragraph, and then the references that it cites. Only stages that gave a pulse are described."""
    config, reached = session.header.settings, {trial.stage for trial in session.trials if trial.given}
    stages = [stage for number, stage in enumerate(config.stages, 1) if number in reached]
    columns = {key for trial in session.trials for key in trial.values}
    sentences = _recording(session)
    for stage in stages:
        sentences += [_where(stage, config), *(_when(gate, session) for gate in stage.when)]
        if stage.sham:
            sentences.append(_shams(session, stage))
    sentences += [_tep(config)] * ("tep_uv" in columns) + [_mep(config)] * ("mep_uv" in columns)
    paragraph = " ".join([*dict.fromkeys(sentences), *_pulses(session)])
    return [paragraph, *(entry for cited, entry in REFERENCES.items() if cited in paragraph)]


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
    return [f"This was a simulated session: {_listed(made_up)}{nobody}."] if made_up else []


def _shams(session: Session, stage: Stage) -> str:
    """As they were given, which in a short stage is not the share that was asked for."""
    stages = session.header.settings.stages
    given = [trial for trial in session.trials if trial.given and stages[trial.stage - 1] is stage]
    shams = sum(bool(trial.values.get("sham")) for trial in given)
    return f"Of the stage's {len(given)} pulses, {shams} ({shams / len(given):.0%}) were sham."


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


def _where(stage: Stage, config: Config) -> str:
    search, target = config.search, config.target
    if stage.where == "search" and search.method == "published":
        return (
            "The field's orientation was optimised as in Tervo et al. 2022, by a Gaussian process with a periodic "
            "kernel and the knowledge gradient (Frazier et al. 2009)."
        )
    if stage.where == "search":
        goal = {"maximise": "the largest response", "minimise": "the smallest response"}.get(search.goal)
        return (
            f"A Gaussian-process search over {_listed([_PARAMETERS[name] for name in search.parameters])} (after Tervo "
            f"et al. 2022) looked for {goal or f'the lowest intensity that gave {search.amplitude:g} µV'}. Targets "
            "were chosen by the knowledge gradient (Frazier et al. 2009), and the search stopped on the posterior "
            f"of the optimum, within {search.min_pulses} to {search.max_pulses} pulses."
        )
    return {
        "map": f"Orientations {config.map.step_deg:g}° apart were mapped in shuffled blocks, with "
        f"{config.map.repeats} pulses each per block (Tervo et al. 2022).",
        "threshold": "The resting motor threshold, at which half the pulses gave an MEP of at least "
        f"{config.mep.present_uv:g} µV, was estimated by a Bayesian staircase.",
        "best": "Further pulses were given at the target that the search had found.",
        "fixed": f"Pulses were given at a fixed target, with the field at {target.orientation_deg:g}° from the "
        "posterior-to-anterior direction.",
    }[stage.where]


def _when(gate: str, session: Session) -> str:
    config = session.header.settings
    phase, iplv, power, erd = config.phase, config.iplv, config.power, config.erd
    rhythm = session.calibration.rhythm if session.calibration else None
    phases = _listed(["random phases" if each == "random" else f"{each:g}°" for each in phase.target_deg])
    forecast = {"learned": "a causal filter fitted to the calibration", "ar": "an autoregressive model"}[phase.method]
    return {
        "phase": f"Pulses were aimed at {'a searched phase' if 'phase_deg' in config.search.parameters else phases} "
        f"of the {f'{rhythm.peak_hz:.1f} Hz ' if rhythm else ''}rhythm (0° is the positive peak), as forecast by "
        f"{forecast}{' (Marzetti et al. 2024)' * (phase.method == 'ar')}; the phase that was hit was estimated "
        f"afterwards, without the samples in {_ms(phase.hit_blank_s)}.",
        "iplv": f"They were given in states of {_listed(list(iplv.state))} connectivity, by the imaginary "
        f"phase-locking value between {iplv.seed} and {_listed(list(iplv.targets))} over the last "
        f"{iplv.window_s:g} s, against its median (after Marzetti et al. 2024).",
        "power": f"They were given in states of {_listed(list(power.state))} power at {_hz(power.band_hz)}.",
        "erd": f"After a cue, a pulse waited for power at {_hz(erd.band_hz)} to fall from its {erd.baseline_s:g} s "
        f"baseline by a set share ({', '.join(f'{each:g}%' for each in erd.levels_percent)})"
        f"{', or for a fixed delay' * bool(erd.fixed_delays_s)} (after Daly et al. 2024).",
        "clean": "No pulse was given during a blink or muscle activity.",
    }.get(gate, f"Pulses also waited for the gate {gate}.")


def _tep(config: Config) -> str:
    tep = config.tep
    if tep.method == "published":
        return (
            f"Single-trial TEPs were measured as in Tervo et al. 2022: {_ms(tep.bridge_s)} was interpolated, and the "
            f"epoch was filtered at {_hz(tep.band_hz)}, baseline-corrected and referred to the average. The response "
            f"was the maximum in {_ms(tep.peak_s)} minus the minimum in {_ms(tep.trough_s)} at {tep.channel}, and a "
            f"trial was rejected if any channel's range exceeded {tep.reject_uv:g} µV."
        )
    names = {"sound": "electrode noise (SOUND; Mutanen et al. 2018)", "decay": "decay", "muscle": "muscle artefacts"}
    cleaning = f", with {_listed([names[each] for each in tep.remove])} removed" if tep.remove else ""
    return (
        f"Single-trial TEPs were measured over {_ms((tep.bridge_s[1], tep.match_until_s))} by a spatiotemporal matched "
        f"filter for a source under {config.site}, fitted to the resting EEG"
        f"{' and to the other trials' * tep.learn}{cleaning}."
    )


def _mep(config: Config) -> str:
    mep = config.mep
    return (
        f"MEPs were measured peak to peak in {_ms(mep.window_s)}, and were rejected if the EMG's RMS in "
        f"{_ms(mep.baseline_s)} exceeded {mep.preactivation_uv:g} µV."
    )


def _listed(words: list[str]) -> str:
    return " and ".join(filter(None, [", ".join(words[:-1]), words[-1]]))


def _ms(span_s: tuple[float, float]) -> str:
    return f"{1e3 * span_s[0]:g} to {1e3 * span_s[1]:g} ms"


def _hz(band_hz: tuple[float, float]) -> str:
    return f"{band_hz[0]:g}–{band_hz[1]:g} Hz"
