"""What defines a training run: the env, the shield, the algorithm and its hyperparameters."""

from collections.abc import Mapping
from typing import Annotated, Any, Literal, Self, TypeAlias, TypeVar

from pydantic import (
    AfterValidator,
    BaseModel,
    BeforeValidator,
    ConfigDict,
    Field,
    ValidationError,
    model_validator,
)

from zrls_gym._base.errors import InputError, suggest
from zrls_gym.envs.drift import KINDS
from zrls_gym.experiments.rollout import plant_name
from zrls_gym.registration import SIMULATED

MAX_STORED_STEPS = 10_000_000

SHIELDS = {
    "none": "no shield",
    "nominal": "frozen nominal shield",
    "ranges": "frozen ranges shield",
    "paper": "published method",
    "zrls": "zrls shield",
}
"""The shields that an agent can train behind, with their names in tables and plots."""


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


Plant: TypeAlias = Annotated[str, AfterValidator(plant_name)]
ShieldName: TypeAlias = Annotated[str, _one_of(SHIELDS)]
Seed: TypeAlias = Annotated[int, Field(ge=0, lt=2**31)]
_Share: TypeAlias = Annotated[float, Field(ge=0, le=1)]
_Width: TypeAlias = Annotated[int, Field(ge=1, le=2048)]


class PPOSettings(Strict):
    """PPO's hyperparameters. docs/training.md describes those that are not SB3's own."""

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


ALGORITHMS: dict[str, type[PPOSettings | SACSettings]] = {"ppo": PPOSettings, "sac": SACSettings}
DEFAULT_STEPS = {"ppo": 800_000, "sac": 100_000}


def _algorithm(data: Any) -> Any:
    """Pick the algorithm by name first, so that errors are about that one alone."""
    if not isinstance(data, Mapping):
        return data
    name = str(data.get("name", "ppo"))
    if name not in ALGORITHMS:
        raise InputError(f"{name!r} is unknown: {suggest(name, ALGORITHMS)}")
    return checked(ALGORITHMS[name], data)


def _default_steps(settings: dict[str, Any]) -> int:
    return DEFAULT_STEPS[settings.get("algorithm", PPOSettings()).name]


class Settings(Strict):
    """All that decides what a run learns and leaves."""

    env: Plant
    shield: ShieldName = "zrls"
    seed: Seed = 0
    penalty: Annotated[float, Field(ge=0)] = 0.03
    drift: Annotated[str, _one_of(KINDS)] = "ramp"
    payload: Annotated[float, Field(ge=0)] = 0.0
    algorithm: Annotated[PPOSettings | SACSettings, BeforeValidator(_algorithm)] = PPOSettings()
    steps: int = Field(ge=1, lt=10**12, default_factory=_default_steps)
    checkpoint_every: Annotated[int, Field(ge=1)] = 100_000
    episodes: Annotated[int, Field(ge=1, le=100_000)] = 20
    """Of the evaluation that ends the run."""

    @property
    def env_id(self) -> str:
        """The id for `gym.make`."""
        return SIMULATED[self.env]

    @property
    def env_options(self) -> dict[str, Any]:
        """The keyword arguments for `gym.make`."""
        return {"drift": self.drift, **({"payload": self.payload} if self.env == "car" else {})}

    @property
    def shield_learns(self) -> bool:
        """Whether there is a shield, and it updates its model."""
        return self.shield in ("paper", "zrls")

    @model_validator(mode="after")
    def _check(self) -> Self:
        if self.payload and self.env != "car":
            raise InputError(f"payload: only the car carries one: leave it out for {self.env}")
        return self
