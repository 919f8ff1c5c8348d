"""What defines a training run: the env, the shield, the algorithm and its hyperparameters."""

import json
import re
from collections.abc import Mapping
from typing import Annotated, Any, Literal, Self, TypeAlias, TypeVar

from pydantic import (
    AfterValidator,
    BaseModel,
    BeforeValidator,
    ConfigDict,
    Field,
    PlainValidator,
    ValidationError,
    model_validator,
)

from zrls_gym._base.errors import InputError, suggest
from zrls_gym.envs.drift import KINDS
from zrls_gym.registration import SIMULATED
from zrls_gym.shields.adapters.penalty import AIM, checked_penalty
from zrls_gym.spec.expressions import MAX_LAG
from zrls_gym.spec.schema import load_spec
from zrls_gym.tools.any_env.source import STATE_SOURCES, env_name

MAX_STORED_STEPS = 10_000_000

SHIELDS = {
    "none": "no shield",
    "nominal": "frozen nominal shield",
    "ranges": "frozen ranges shield",
    "paper": "published method",
    "zrls": "zrls shield",
    "lagrangian": "Lagrangian penalty",
    "fixed": "fixed penalty",
    "ppo_lag": "PPO-Lagrangian",
}
"""What an agent can train behind, with the names in tables and plots."""
_VETOING = ("nominal", "ranges", "paper", "zrls")


class Strict(BaseModel):
    """Plain data that is checked as it is read, and in which an unknown key is an error."""

    model_config = ConfigDict(extra="forbid", frozen=True, allow_inf_nan=False)

    @model_validator(mode="before")
    @classmethod
    def _check_keys(cls, data: Any) -> Any:
        for key in data if isinstance(data, Mapping) else ():
            if key not in cls.model_fields:
                raise InputError(f"the key {key!r} is unknown: {suggest(key, cls.model_fields)}")
        return data


Checked = TypeVar("Checked", bound=BaseModel)


def checked(kind: type[Checked], data: Any, source: object = "") -> Checked:
    """Return `data` as a `kind`, or say in one line what is wrong with it and where."""
    try:
        return kind.model_validate(data)
    except ValidationError as errors:
        error = errors.errors()[0]
    place = [str(source), ".".join(map(str, error["loc"]))]
    if error["type"] == "value_error":
        cause = str(error["ctx"]["error"])
    elif error["type"] == "missing":
        cause = "this key is missing: add it"
    else:
        cause = f"{error['input']!r:.40} is not valid: {error['msg'].lower()}"
    raise InputError(": ".join(filter(None, [*place, cause])))


def _one_of(known: Any) -> AfterValidator:
    def check(word: str) -> str:
        if word not in known:
            raise InputError(f"{word!r} is unknown: {suggest(word, known)}")
        return word

    return AfterValidator(check)


def _plain(arguments: dict[str, Any]) -> dict[str, Any]:
    try:
        return dict(json.loads(json.dumps(arguments, allow_nan=False)))
    except (TypeError, ValueError, RecursionError):
        raise InputError("give only finite numbers, text, booleans, lists and tables") from None


Plant: TypeAlias = Annotated[str, Field(min_length=1, max_length=1000), AfterValidator(env_name)]
_Spec: TypeAlias = Annotated[dict[str, Any], AfterValidator(lambda spec: load_spec(spec).to_dict())]
ShieldName: TypeAlias = Annotated[str, _one_of(SHIELDS)]
Seed: TypeAlias = Annotated[int, Field(ge=0, lt=2**31)]
_Share: TypeAlias = Annotated[float, Field(ge=0, le=1)]
_Width: TypeAlias = Annotated[int, Field(ge=1, le=2048)]


class PPOSettings(Strict):
    """PPO's hyperparameters. The defaults aim at learning per CPU second on a built-in env."""

    name: Literal["ppo"] = "ppo"
    copies: Annotated[int, Field(ge=1, le=4096)] = 128
    width: _Width = 32
    reward_scale: Annotated[float, Field(gt=0)] = 0.5
    learning_rate: Annotated[float, Field(gt=0, le=1)] = 0.01
    gamma: _Share = 0.97
    batch_size: Annotated[int, Field(ge=2)] = 1024
    n_steps: Annotated[int, Field(ge=2, le=100_000)] = 32
    n_epochs: Annotated[int, Field(ge=1)] = 6
    gae_lambda: _Share = 0.9
    ent_coef: Annotated[float, Field(ge=0)] = 0.0
    log_std_init: Annotated[float, Field(ge=-10, le=2)] = -0.3
    normalize: bool = False

    @model_validator(mode="after")
    def _check(self) -> Self:
        if self.copies * self.n_steps > MAX_STORED_STEPS:
            raise InputError(
                f"copies × n_steps passes the limit of {MAX_STORED_STEPS:,}: lower one"
            )
        return self


class SACSettings(Strict):
    """SAC's hyperparameters."""

    name: Literal["sac"] = "sac"
    copies: Annotated[int, Field(ge=1, le=4096)] = 8
    width: _Width = 64
    reward_scale: Annotated[float, Field(gt=0)] = 1.0
    learning_rate: Annotated[float, Field(gt=0, le=1)] = 2e-3
    gamma: _Share = 0.97
    batch_size: Annotated[int, Field(ge=1, le=100_000)] = 256
    buffer_size: Annotated[int, Field(ge=1, le=MAX_STORED_STEPS)] = 200_000
    learning_starts: Annotated[int, Field(ge=0)] = 1000
    gradient_steps: Annotated[int, Field(ge=1)] = 1
    normalize: bool = False


ALGORITHMS: dict[str, type[PPOSettings | SACSettings]] = {"ppo": PPOSettings, "sac": SACSettings}
DEFAULT_STEPS = {"ppo": 800_000, "sac": 100_000}
OTHER_STEPS = {"ppo": 100_000, "sac": 50_000}
"""For an env that is not built in."""
# Such an env steps its copies one by one, in units and on a time scale that are not known.
_OTHER_ALGORITHMS: dict[str, dict[str, Any]] = {
    "ppo": {
        **{"copies": 8, "n_steps": 256, "batch_size": 256, "n_epochs": 10, "width": 64},
        **{"learning_rate": 1e-3, "gamma": 0.99, "gae_lambda": 0.95, "log_std_init": -0.5},
        **{"reward_scale": 1.0, "normalize": True},
    },
    "sac": {"copies": 4, "learning_rate": 1e-3, "gamma": 0.99, "normalize": True},
}
_BUILT_IN_ONLY = ("drift", "payload", "sensor", "delay")


def _algorithm(data: Any) -> Any:
    """Pick the algorithm by name first, so that errors are about that one alone."""
    if not isinstance(data, Mapping):
        return data
    name = str(data.get("name", "ppo"))
    if name not in ALGORITHMS:
        raise InputError(f"{name!r} is unknown: {suggest(name, ALGORITHMS)}")
    return checked(ALGORITHMS[name], data)


def _default_steps(settings: dict[str, Any]) -> int:
    steps = DEFAULT_STEPS if settings.get("env") in SIMULATED else OTHER_STEPS
    return steps[settings.get("algorithm", PPOSettings()).name]


def _default_cost_rate(settings: dict[str, Any]) -> float:
    return 0.035 if settings.get("shield") == "ppo_lag" else 0.001  # the first is OmniSafe's


def _penalty(value: Any) -> Any:
    return value if value is None or value == "auto" else checked_penalty(value)


class Settings(Strict):
    """All that decides what a run learns and leaves."""

    env: Plant
    shield: ShieldName = "zrls"
    seed: Seed = 0
    penalty: Annotated[float | Literal["auto"] | None, PlainValidator(_penalty)] = 0.03
    """None scales it to the rewards that the agent meets."""
    penalty_aim: Annotated[float, Field(gt=0, lt=1)] = AIM
    share: bool = False
    """Whether all copies of a black box learn one model."""
    cost_penalty: Annotated[float, Field(ge=0)] = 10.0
    """What the fixed penalty takes for a unit of cost, in mean sizes of a step's reward."""
    cost_limit: Annotated[float, Field(ge=0)] = 0.0
    """The violations in an episode that a Lagrangian penalty aims for."""
    cost_rate: float = Field(gt=0, default_factory=_default_cost_rate)
    """The learning rate of its multiplier."""
    drift: Annotated[str, _one_of(KINDS)] | None = "ramp"
    payload: Annotated[float, Field(ge=0)] = 0.0
    sensor: _Share = 0.0
    delay: Annotated[int, Field(ge=0, le=MAX_LAG)] = 0
    env_args: Annotated[dict[str, Any], AfterValidator(_plain)] = Field(default_factory=dict)
    state: str | None = None
    spec: _Spec | None = None
    """The whole spec, so that a run does not depend on a file. None is the env's own."""
    algorithm: Annotated[PPOSettings | SACSettings, BeforeValidator(_algorithm)] = PPOSettings()
    steps: int = Field(ge=1, lt=10**12, default_factory=_default_steps)
    checkpoint_every: Annotated[int, Field(ge=1)] = 100_000
    episodes: Annotated[int, Field(ge=1, le=100_000)] = 20
    """Of the evaluation that ends the run."""
    unshielded: bool = True
    """Whether a shielded run is also evaluated without its shield."""

    def __hash__(self) -> int:
        return hash((self.env, self.shield, self.seed, self.algorithm))

    @property
    def plant(self) -> str | None:
        """ "ltv", "cstr" or "car", or None for an env that is not built in."""
        return self.env if self.env in SIMULATED else None

    @property
    def env_id(self) -> str:
        """The id for `gym.make`."""
        return SIMULATED.get(self.env, self.env)

    @property
    def label(self) -> str:
        """The env's name, without its module, in letters that suit a folder."""
        return re.sub(r"[^\w-]+", "_", self.env.rpartition(":")[2])[:100]

    @property
    def named_code(self) -> list[str]:
        """What making the env would import or call, and any argument that could name a file."""
        named = [self.env] * (":" in self.env)
        named += [str(self.state)] * (self.state not in (None, *STATE_SOURCES))
        for key, value in self.env_args.items() if self.plant is None else ():
            if '"' in (text := json.dumps(value)):
                named.append(f"{key}={text}")
        return named

    @property
    def env_options(self) -> dict[str, Any]:
        """The keyword arguments for `gym.make`."""
        options = {key: getattr(self, key) for key in _BUILT_IN_ONLY if getattr(self, key)}
        return ({"payload": 0.0} if self.env == "car" else {}) | options | self.env_args

    @property
    def vetoes(self) -> bool:
        """Whether there is a shield."""
        return self.shield in _VETOING

    @property
    def shield_learns(self) -> bool:
        """Whether there is a shield, and it updates its model."""
        return self.shield in ("paper", "zrls")

    @model_validator(mode="before")
    @classmethod
    def _suit_other_envs(cls, data: Any) -> Any:
        if not isinstance(data, Mapping) or env_name(str(data.get("env"))) in SIMULATED:
            return data
        algorithm = data.get("algorithm", {})
        if isinstance(algorithm, Mapping):
            usual = _OTHER_ALGORITHMS.get(str(algorithm.get("name", "ppo")), {})
            algorithm = {**usual, **algorithm}
        return {"penalty": None, "drift": None, **data, "algorithm": algorithm}

    @model_validator(mode="after")
    def _check(self) -> Self:
        for key in _BUILT_IN_ONLY:
            if self.plant is None and getattr(self, key):
                raise InputError(
                    f"{key}: only ltv, cstr and car have this option: leave it out for {self.env}"
                )
            if self.plant is not None and key in self.env_args:
                raise InputError(f"env_args: {key} is an option of its own: give it as --{key}")
        if self.shield == "nominal" and (self.plant is None or self.spec):
            raise InputError(
                "shield: nominal needs the true plant, so it takes only ltv, cstr or car "
                "with its own spec: choose another"
            )
        if self.shield == "ppo_lag" and self.algorithm.name != "ppo":
            raise InputError("shield: ppo_lag is a form of PPO: use lagrangian with sac")
        if self.payload and self.env != "car":
            raise InputError(f"payload: only the car carries one: leave it out for {self.env}")
        return self
