"""From `navigator.kind` to a link."""

import inspect

from closedloop.core.errors import InputError
from closedloop.core.plugins import find_class, loading, option_mistake
from closedloop.navigators.base import Navigator
from closedloop.settings.coil import NavigatorSettings

BUILT_IN = {
    "brainsight": "closedloop.navigators.brainsight:Brainsight",
    "invesalius": "closedloop.navigators.invesalius:InVesalius",
    "localite": "closedloop.navigators.localite:Localite",
}


def make_navigator(settings: NavigatorSettings) -> Navigator:
    """It imports a lab's own class, and connects to nothing."""
    try:
        kind = find_class("navigators", BUILT_IN.get(settings.kind, settings.kind), (*BUILT_IN, "none"))
    except InputError as error:
        raise InputError(f"navigator.kind: {error}") from None
    if not (inspect.isclass(kind) and issubclass(kind, Navigator)):
        raise InputError(f"navigator.kind: {settings.kind} is not a subclass of closedloop.Navigator")
    if mistake := option_mistake(kind, settings.options, "navigator.options", positional=1):
        raise InputError(f"cannot load {settings.kind}: {mistake}")
    with loading(settings.kind):
        navigator: Navigator = kind(settings.address, **settings.options)
    return navigator
