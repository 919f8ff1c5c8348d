"""What the single and the vector wrapper share: their argument checks and their part of `info`."""

from collections.abc import Sequence
from types import MappingProxyType
from typing import Any

import gymnasium as gym

from zrls_gym._base.arrays import shaped
from zrls_gym._base.errors import InputError, SpecError, suggest
from zrls_gym.shields.adapters.actions import map_actions
from zrls_gym.shields.adapters.inspection import own_attribute, warn_of_mismatches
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
    """Return the given spec, or else the env's own. Warn if it does not describe the env."""
    source = own_attribute(env, "shield_spec") if spec is None else spec
    if source is None:
        raise SpecError("spec: this env has none of its own: pass spec= a dict or a TOML file")
    checked = load_spec(source)
    warn_of_mismatches(env, checked, own_spec=spec is None)
    return checked


def make_filter(spec: Spec, space: gym.Space[Any], method: str, **options: Any) -> SafetyFilter:
    """Return the filter for an action space, or say why the space cannot be shielded."""
    if method not in METHODS:
        raise InputError(f"method {method!r} is unknown: {suggest(str(method), METHODS)}")
    actions = map_actions(spec, space)
    low, high = actions.low, actions.high
    return METHODS[method](actions.spec, low, high, dtype=low.dtype, **options)


def split_step(result: Sequence[Any]) -> tuple[Any, Any, Any, Any, dict[str, Any]]:
    """Return the usual five values of a step that may have a cost as well."""
    if len(result) not in (5, 6):
        raise InputError(
            f"the env's step returns {len(result)} values: return (observation, reward, "
            "terminated, truncated, info), with any cost after the reward or after info"
        )
    if len(result) == 6 and isinstance(result[5], dict):
        return result[0], result[1], result[3], result[4], result[5]
    return result[0], result[1], result[2], result[3], result[4]


def join_step(result: Sequence[Any], reward: Any, info: dict[str, Any]) -> Any:
    """Return a step with a new reward and `info`, and any cost where the env put it."""
    if len(result) == 5 or isinstance(result[5], dict):
        return result[0], reward, *result[2:-1], info
    return result[0], reward, *result[2:4], info, result[5]


def checked_penalty(penalty: float) -> float:
    """Return the intervention penalty as a float."""
    value = float(shaped("penalty", penalty, ()))
    if value < 0:
        raise InputError(f"penalty is {penalty}: it is subtracted, so give 0 or more")
    return value
