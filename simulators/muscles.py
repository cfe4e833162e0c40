"""What a protocol asks of the virtual subject's hand: further muscles, and a contraction."""

from collections.abc import Sequence

import numpy as np

from closedloop.core.arrays import Array
from closedloop.core.channels import standard_name
from closedloop.measures.mep.settings import MepSettings
from closedloop.protocol.config import Config
from closedloop.protocol.resolve import resolve
from closedloop.stages.resolved import ResolvedStage

FIRST_MUSCLE = "EMG FDI"
_WANDER, _WANDER_S = 1.2, 7.3  # as a share of half the window, so that it leaves the window now and then


def stimulations(config: Config) -> list[ResolvedStage]:
    """Each stage that gives pulses, or each of its conditions if it has any."""
    return [each for whole in resolve(config) if whole.kind == "stimulation" for each in whole.variants]


def mep_settings(config: Config) -> dict[int, MepSettings]:
    """By the number of each stage that measures MEPs."""
    return {stage.number: stage.table(MepSettings) for stage in resolve(config) if "mep" in stage.measure}


def muscle_labels(stages: Sequence[MepSettings]) -> list[str]:
    """One muscle, unless the protocol names several. The first has the subject's true threshold."""
    several = [settings for settings in stages if settings.others]
    alone = [FIRST_MUSCLE for settings in stages if settings.channel in ("", FIRST_MUSCLE) and not settings.others]
    labels = [*alone, *(label for settings in several for label in (settings.channel, *settings.others))]
    return list({standard_name(label).upper(): label for label in labels}.values()) or [FIRST_MUSCLE]


def contraction_uv(window_uv: tuple[float, float], time_s: Array, rng: np.random.Generator) -> Array:
    """The EMG of someone who tries to stay within the window."""
    low, high = window_uv
    rms_uv = (low + high) / 2 + _WANDER * (high - low) / 2 * np.sin(2 * np.pi * time_s / _WANDER_S)
    return np.asarray(rms_uv * rng.standard_normal(len(time_s)))
