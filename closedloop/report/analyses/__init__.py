"""Run an analysis on files, and write what it found."""

from collections.abc import Callable, Mapping, Sequence
from pathlib import Path
from typing import Any

from closedloop.analysis.causal_pathways.analysis import analyse_pathways
from closedloop.analysis.directed_flow.analysis import analyse_flow
from closedloop.analysis.effective_connectivity.analysis import analyse_effective
from closedloop.analysis.inputs.loading import load_people
from closedloop.analysis.run import Progress, Run
from closedloop.analysis.settings import AnalysisSettings
from closedloop.analysis.state_dependence.analysis import analyse_states
from closedloop.core.errors import InputError, suggest
from closedloop.core.paths import user_path
from closedloop.core.validation import validate
from closedloop.protocol.loading import load_table, naming_file
from closedloop.report.analyses import effective, flow, pathways, states
from closedloop.report.analyses.files import check_folder, write_files
from closedloop.report.page import Section, settings_table, write_page

KINDS: dict[str, tuple[Callable[..., Any], Any]] = {
    "states": (analyse_states, states),
    "effective": (analyse_effective, effective),
    "flow": (analyse_flow, flow),
    "pathways": (analyse_pathways, pathways),
}


def analyse(
    kind: str,
    sources: Any,
    settings: Mapping[str, Any] | None = None,
    *,
    out: str | Path | None = None,
    config: str | Path | None = None,
    progress: Progress | None = None,
) -> Any:
    """Run one of the four analyses on sessions, recordings or region series, as `closedloop analyse` does.

    Args:
        kind: The analysis: `"states"`, `"effective"`, `"flow"` or `"pathways"`.
        sources: One source, or a list with one for each person. A source is a path, a `Session`, or MNE's `Raw`,
            `Epochs` or `Evoked`.
        settings: Settings by dotted key, such as `{"flow.order": 3}`. They override those in `config`.
        out: A folder for `result.json`, the tables, `arrays.npz` and `report.html`. It must not hold a result or a
            session yet. By default nothing is written.
        config: A TOML file of settings.
        progress: A function that is called with the name of each step, how much of it is done, and how much there is.

    Returns:
        A `StatesResult`, an `EffectiveResult`, a `FlowResult` or a `PathwaysResult`. Read its `warnings`.

    Raises:
        InputError: A source cannot be read or holds too little, a setting is not valid, or `out` is taken.
    """
    if kind not in KINDS:
        raise InputError(f"{kind!r} is not among the analyses ({', '.join(KINDS)}){suggest(kind, KINDS)}")
    file = None if config is None else Path(config)
    table = load_table(file, settings or {})
    if isinstance(table.setdefault("tep", {}), dict):
        table["tep"].setdefault("channel", AnalysisSettings().tep.channel)
    with naming_file(file, settings or {}):
        run, (method, drawing) = Run(validate(AnalysisSettings, table), progress), KINDS[kind]
    if run.settings.connectome.file and kind != "flow":
        run.warn("only flow uses a connectome")
    if out is not None:
        check_folder(user_path(out))
    listed = sources if isinstance(sources, Sequence) and not isinstance(sources, str) else [sources]
    people = load_people([user_path(own) if isinstance(own, str | Path) else own for own in listed], run)
    result = method(people, run)
    if out is not None:
        used = run.settings.model_dump(mode="json", exclude=set(KINDS) - {kind})
        closing = Section(
            "Settings", [f"Sources: {', '.join(own.name for own in people)}."], tables=[settings_table(used, "All")]
        )
        sections = [Section("Summary", drawing.summary(result)), *drawing.sections(result), closing]
        write_page(user_path(out) / "report.html", f"{kind}: {drawing.TITLE}", result.warnings, sections)
        write_files(user_path(out), kind, result, used)
    return result
