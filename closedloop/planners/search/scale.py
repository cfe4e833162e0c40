"""Between responses as they are measured, and the scale on which the model looks for a maximum."""

import numpy as np

from closedloop.core.arrays import Array
from closedloop.planners.search.settings import SearchSettings


def modelled(settings: SearchSettings, responses: Array) -> Array:
    values = responses if settings.log_floor is None else np.log(np.maximum(responses, settings.log_floor))
    return np.asarray(-values if settings.goal == "minimise" else values)


def measured(settings: SearchSettings, values: Array) -> Array:
    values = -values if settings.goal == "minimise" else values
    return np.asarray(values if settings.log_floor is None else np.exp(np.minimum(values, 20)))
