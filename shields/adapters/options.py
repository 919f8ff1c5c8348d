"""What the single and the vector wrapper share: their argument checks and their part of `info`."""

from collections.abc import Sequence
from types import MappingProxyType
from typing import Any

import gymnasium as gym

from zrls_gym._base.errors import InputError, SpecError, suggest
from zrls_gym.shields.adapters.actions import map_actions
from zrls_gym.shields.adapters.inspection import own_attribute, warn, warn_of_mismatches
from zrls_gym.shields.paper.safety_filter import PaperFilter
from zrls_gym.shields.safety_filter import SafetyFilter
from zrls_gym.spec.schema import Spec, SpecLike, load_spec

METHODS: dict[str, type[SafetyFilter]] = {"zrls": SafetyFilter, "paper": PaperFilter}
ON_SEED = ("forget", "keep")
_CHECKER_STEPS = 8  # Gymnasium's `check_env` takes fewer steps among its seeded resets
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


class Seeding:
    """Decides whether a seeded reset forgets the model, and warns once if that was not asked for.

    Forgetting makes a seed repeat an episode exactly, as Gymnasium's checker requires.
    """

    def __init__(self, on_seed: str | None = None) -> None:
        if on_seed is not None and on_seed not in ON_SEED:
            raise InputError(f"on_seed {on_seed!r} is unknown: {suggest(str(on_seed), ON_SEED)}")
        self.forgets, self._warns = on_seed != "keep", on_seed is None
        self.steps = 0
        """Those taken since the shield was made, or last loaded a model."""

    def note_forgetting(self, shield: SafetyFilter) -> None:
        """Take note of a reset that has returned the model to its start."""
        keeps = shield.learn and shield.spec.on_reset == "keep"
        if self._warns and keeps and self.steps > _CHECKER_STEPS:
            self._warns = False
            warn(
                "a reset with a seed has erased what the shield had learned, so that the episode "
                'can be repeated: pass on_seed="keep" to keep it, or on_seed="forget" if you mean '
                "this. Stable-Baselines3 also seeds the first reset after it loads an agent"
            )
