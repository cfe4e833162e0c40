"""The four analyses on plain arrays."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from closedloop.analysis.causal_pathways.analysis import PathwaysResult, analyse_pathways
from closedloop.analysis.checks import as_trials, numbers
from closedloop.analysis.directed_flow.analysis import FlowResult, analyse_flow
from closedloop.analysis.effective_connectivity.analysis import EffectiveResult, analyse_effective
from closedloop.analysis.inputs.person import Person, region_stream
from closedloop.analysis.inputs.series import numbered
from closedloop.analysis.inputs.timing import realigned_trials
from closedloop.analysis.run import Progress, Run
from closedloop.analysis.settings import AnalysisSettings
from closedloop.analysis.state_dependence.analysis import StatesResult, analyse_states
from closedloop.core.arrays import Array
from closedloop.core.channels import Stream
from closedloop.core.errors import InputError
from closedloop.core.sizes import check_stream
from closedloop.core.validation import validate
from closedloop.protocol.loading import load_table

Group = Array | Sequence[Array]
Labels = Sequence[str] | None


def states(
    series: Group,
    rate_hz: float,
    start_s: float,
    *,
    responses: Group | None = None,
    channels: Labels = None,
    regions: Labels = None,
    progress: Progress | None = None,
    **options: Any,
) -> StatesResult:
    """Test whether the response depends on a network's coupling or on the rhythm's phase before the pulse.

    It needs 20 trials of each person, with 0.5 s before the pulse. Among regions, the seed is the first unless the
    option `seed_region` names another.

    Args:
        series: One person's trials, of shape `(trials, channels, times)`. For a group, give a list with one array for
            each person.
        rate_hz: The sampling rate.
        start_s: The time of the first sample, in seconds from the pulse. It is negative if the trials begin before the
            pulse.
        responses: The response in each trial, or a list of those for a group. Without it, MEPs or TEPs are measured in
            the series if they can be.
        channels: The 10-05 name of each row, if the series are EEG in microvolts.
        regions: The name of each row, if the series are clean time courses of regions. With neither this nor
            `channels`, the rows are taken as numbered regions.
        progress: A function that is called with the name of each step, how much of it is done, and how much there is.
        options: Any keys of the settings' `[states]` table, such as `most_targets=3`, and also `seed`, `alpha` and
            `realign`.

    Returns:
        The same result as `analyse("states", ...)` gives.

    Raises:
        InputError: An array has the wrong shape or is not finite, an option is not valid, or the data are too few.
    """
    people = _people(series, rate_hz, start_s, channels, regions, response=responses)
    usual = {"seed_region": people[0].stream.channels[0]} if people[0].regions else {}
    return analyse_states(*_realigned(people, _run("states", usual | options, progress)))


def effective(
    series: Group,
    rate_hz: float,
    start_s: float,
    *,
    conditions: Group | None = None,
    sham: Group | None = None,
    channels: Labels = None,
    regions: Labels = None,
    progress: Progress | None = None,
    **options: Any,
) -> EffectiveResult:
    """Test whether the MVAR connectivity before the pulse differs between two conditions where the TEP does.

    It needs 6 trials in each condition, which reach from -0.25 to 0.1 s or further.

    Args:
        series: One person's trials, of shape `(trials, channels, times)`. For a group, give a list with one array for
            each person.
        rate_hz: The sampling rate.
        start_s: The time of the first sample, in seconds from the pulse. It is negative if the trials begin before the
            pulse.
        conditions: The condition of each trial, or a list of those for a group. Numbers with more than eight
            different values are split at their median.
        sham: Whether each trial was sham, or a list of those for a group.
        channels: The 10-05 name of each row, if the series are EEG in microvolts.
        regions: The name of each row, if the series are clean time courses of regions. With neither this nor
            `channels`, the rows are taken as numbered regions.
        progress: A function that is called with the name of each step, how much of it is done, and how much there is.
        options: Any keys of the settings' `[effective]` table, such as `order=5`, and also `seed`, `alpha` and
            `realign`.

    Returns:
        The same result as `analyse("effective", ...)` gives.

    Raises:
        InputError: An array has the wrong shape or is not finite, an option is not valid, or the data are too few.
    """
    people = _people(series, rate_hz, start_s, channels, regions, condition=conditions, sham=sham)
    return analyse_effective(*_realigned(people, _run("effective", options, progress)))


def flow(
    series: Group,
    rate_hz: float,
    start_s: float,
    *,
    connectome: Array | None = None,
    centroids_mm: Array | None = None,
    channels: Labels = None,
    regions: Labels = None,
    progress: Progress | None = None,
    **options: Any,
) -> FlowResult:
    """Find how the directed connectivity changes after the pulse, and whether it follows a connectome.

    The trials should reach from -0.91 to 0.62 s. One average allows no test.

    Args:
        series: One person's trials, of shape `(trials, channels, times)`, or their average, of shape `(channels,
            times)`. For a group, give a list with one array for each person.
        rate_hz: The sampling rate.
        start_s: The time of the first sample, in seconds from the pulse. It is negative if the trials begin before the
            pulse.
        connectome: The strength of the structural connections, of shape `(to, from)`, in the order of the regions.
        centroids_mm: The place of each region, of shape `(regions, 3)`. The test that allows for distance needs them.
            They are only for region series.
        channels: The 10-05 name of each row, if the series are EEG in microvolts.
        regions: The name of each row, if the series are clean time courses of regions. With neither this nor
            `channels`, the rows are taken as numbered regions.
        progress: A function that is called with the name of each step, how much of it is done, and how much there is.
        options: Any keys of the settings' `[flow]` table, such as `window_s=0.2`, and also `seed`, `alpha` and
            `realign`.

    Returns:
        The same result as `analyse("flow", ...)` gives.

    Raises:
        InputError: An array has the wrong shape or is not finite, an option is not valid, or the data are too few.
    """
    people = _people(series, rate_hz, start_s, channels, regions)
    return analyse_flow(*_realigned(people, _run("flow", options, progress)), connectome, centroids_mm)


def pathways(
    series: Group,
    rate_hz: float,
    start_s: float = 0.0,
    *,
    channels: Labels = None,
    regions: Labels = None,
    progress: Progress | None = None,
    **options: Any,
) -> PathwaysResult:
    """Find the modules that the response passes through, and which of them leads which.

    The series may have either sign, because each person's average is rectified. By default, 0 to 0.4 s are used.

    Args:
        series: One person's trials, of shape `(trials, channels, times)`, or their average, of shape `(channels,
            times)`. For a group, give a list with one array for each person.
        rate_hz: The sampling rate.
        start_s: The time of the first sample, in seconds from the pulse. It is negative if the trials begin before the
            pulse.
        channels: The 10-05 name of each row, if the series are EEG in microvolts.
        regions: The name of each row, if the series are clean time courses of regions. With neither this nor
            `channels`, the rows are taken as numbered regions.
        progress: A function that is called with the name of each step, how much of it is done, and how much there is.
        options: Any keys of the settings' `[pathways]` table, such as `ranks=[4, 5]`, and also `seed`, `alpha` and
            `realign`.

    Returns:
        The same result as `analyse("pathways", ...)` gives.

    Raises:
        InputError: An array has the wrong shape or is not finite, an option is not valid, or the data are too few.
    """
    return analyse_pathways(
        *_realigned(_people(series, rate_hz, start_s, channels, regions), _run("pathways", options, progress))
    )


def _run(kind: str, options: dict[str, Any], progress: Progress | None) -> Run:
    general: dict[str, Any] = {name: options.pop(name) for name in ("seed", "alpha") if name in options}
    general["events.realign"] = options.pop("realign", True)
    return Run(validate(AnalysisSettings, load_table(None, general | {kind: options})), progress)


def _realigned(people: list[Person], run: Run) -> tuple[list[Person], Run]:
    return [realigned_trials(person, run) for person in people], run


def _people(
    series: Group, rate_hz: float, start_s: float, channels: Labels, regions: Labels, **columns: Group | None
) -> list[Person]:
    group, people = _is_group(series), []
    start_s = float(numbers([start_s], "start_s", "one")[0])
    for at, own in enumerate(series if group else [np.asarray(series)]):
        name, trials = f"person {at + 1}", as_trials(own, f"series[{at}]" if group else "series")
        labels = list(next((each for each in (channels, regions) if each is not None), numbered(trials.shape[1])))
        check_stream(name, len(labels), rate_hz)
        if len(labels) != trials.shape[1]:
            raise InputError(f"there are {len(labels)} names for the {trials.shape[1]} channels of {name}")
        stream = region_stream(name, rate_hz, labels) if channels is None else Stream.from_labels(name, rate_hz, labels)
        given = {
            key: _column(key, values, at if group else None, len(trials))
            for key, values in columns.items()
            if values is not None
        }
        people.append(replace(Person.of_array(name, trials, stream, start_s, regions=channels is None), columns=given))
    if not people:
        raise InputError("series is an empty list; give one array for each person")
    return people


def _is_group(series: Group) -> bool:
    """A list of plain rows is one person's average."""
    if isinstance(series, np.ndarray):
        return series.ndim == 4
    return not (len(series) and len(series[0]) and np.isscalar(series[0][0]))


def _column(name: str, values: Group, person: int | None, trials: int) -> Array:
    column = np.asarray(values if person is None else values[person] if person < len(values) else [])
    if column.shape != (trials,):
        raise InputError(
            f"{name} has the shape {column.shape} for {trials} trials; a group needs a list with one for each person"
        )
    return column.astype(float if column.dtype.kind in "fiub" else str)
