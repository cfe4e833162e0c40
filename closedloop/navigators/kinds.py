"""From `navigator.kind` to a link."""

import inspect

from closedloop.core.errors import InputError
from closedloop.core.plugins import find_class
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
    except (Exception, SystemExit) as error:  # the lab's code may raise anything
        raise InputError(f"cannot load {settings.kind}: {type(error).__name__}: {error}") from None
    if not (inspect.isclass(kind) and issubclass(kind, Navigator)):
        raise InputError(f"navigator.kind: {settings.kind} is not a subclass of closedloop.Navigator")
    try:
        navigator: Navigator = kind(settings.address, **settings.options)
    except InputError:
        raise
    except (Exception, SystemExit) as error:
        raise InputError(f"cannot load {settings.kind}: {type(error).__name__}: {error}") from None
    return navigator
