"""The version of the saved state that a pickled learner or filter holds."""

import pkgutil
from typing import Any

from zrls_gym._base.errors import InputError

STATE_VERSION = 1


def current(state: dict[str, Any], migration: str) -> dict[str, Any]:
    """Return a pickled state as today's. `migration` names a function of `pickles`."""
    if "version" not in state:
        state = pkgutil.resolve_name(f"zrls_gym._compat.pickles:{migration}")(state)
    elif state["version"] != STATE_VERSION:
        raise InputError(
            f"this pickle has state format {state['version']!r:.20}, and this release reads "
            f"up to {STATE_VERSION}: upgrade zrls-gym"
        )
    return state
