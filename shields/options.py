"""What the single and the vector wrapper share: their argument checks and their episode totals."""

from types import MappingProxyType
from typing import Any

import gymnasium as gym
import numpy as np

from zrls_gym._base.arrays import shaped
from zrls_gym._base.errors import InputError, SpecError, suggest
from zrls_gym.shields.paper.safety_filter import PaperFilter
from zrls_gym.shields.safety_filter import SafetyFilter
from zrls_gym.spec.schema import Spec, SpecLike, load_spec

METHODS: dict[str, type[SafetyFilter]] = {"zrls": SafetyFilter, "paper": PaperFilter}
TOTALS = MappingProxyType(
    {
        "shield_interventions": 0,
        "shield_uncertified_steps": 0,
        "shield_model_misses": 0,
        "shield_task_return": 0.0,
    }
)
"""The episode's totals so far. Each step has them, since an outer wrapper may end the episode."""


def resolve_spec(env: Any, spec: SpecLike | None) -> Spec:
    """Return the given spec, or else the env's own."""
    if spec is None:
        spec = getattr(env.unwrapped, "shield_spec", None)
    if spec is None:
        raise SpecError("spec: this env has none of its own: pass spec= a dict or a TOML file")
    return load_spec(spec)


def make_filter(spec: Spec, space: gym.Space[Any], method: str, **options: Any) -> SafetyFilter:
    """Return the filter for an action space, or say why the space cannot be shielded."""
    if method not in METHODS:
        raise InputError(f"method {method!r} is unknown: {suggest(str(method), METHODS)}")
    if not isinstance(space, gym.spaces.Box) or not np.issubdtype(space.dtype, np.floating):
        raise InputError(
            f"the action space {space} is discrete or composite: use an env with a Box of floats, "
            "or put the shield inside the wrapper that maps to one"
        )
    if not space.is_bounded():
        raise InputError(f"the action space {space} is unbounded: give it finite limits")
    if space.low.size != len(spec.inputs):
        raise SpecError(
            f"inputs: the spec lists {len(spec.inputs)} but the action has {space.low.size} "
            "entries: name each of them once"
        )
    return METHODS[method](
        spec, space.low.ravel(), space.high.ravel(), dtype=space.dtype, **options
    )


def checked_penalty(penalty: float) -> float:
    """Return the intervention penalty as a float."""
    value = float(shaped("penalty", penalty, ()))
    if value < 0:
        raise InputError(f"penalty is {penalty}: it is subtracted, so give 0 or more")
    return value
