"""The spec: what a user states about a plant, as TOML or a dict."""

from __future__ import annotations

import keyword
import os
from collections import Counter
from collections.abc import Iterable, Mapping
from typing import Annotated, Any, Literal, NamedTuple, Self, TypeAlias

from pydantic import BaseModel, ConfigDict, Field, PlainValidator, ValidationError, model_validator

from zrls_gym._base.errors import SpecError, suggest
from zrls_gym._base.files import PathLike
from zrls_gym.spec import values
from zrls_gym.spec.expressions import (
    FUNCTIONS,
    MAX_LAG,
    Constraint,
    Expression,
    parse_constraints,
    parse_expression,
    variables,
)
from zrls_gym.spec.toml_file import MAX_BYTES as MAX_BYTES
from zrls_gym.spec.toml_file import read_toml as read_toml

MAX_STATES = 64
MAX_INPUTS = 16
MAX_DEFINITIONS = 64
MAX_PARAMETERS = 64
MAX_CONSTRAINTS = 256
MAX_HORIZON = 500
MAX_BUDGET = 10**9
MAX_ORDER = 50
SKIPPED = "_"
"""In `states`: an entry of the observation that the shield ignores."""
MAX_ENTRIES = 4096

Texts: TypeAlias = Annotated[tuple[str, ...], PlainValidator(values.texts)]
HalfWidths: TypeAlias = dict[str, Annotated[float, PlainValidator(values.half_width)]]
Range: TypeAlias = tuple[float, float]


class Unknown(NamedTuple):
    """A number that never leaves its range, and moves by at most `drift` in a step."""

    low: float
    high: float
    drift: float = 0.0


class _Table(BaseModel):
    model_config = ConfigDict(extra="forbid", frozen=True, allow_inf_nan=False)

    def __setstate__(self, state: dict[Any, Any]) -> None:
        """Unpickle. An earlier release stored fewer fields, and some under their aliases."""
        stored = state["__dict__"]
        state["__dict__"] = {
            name: stored.get(name, stored.get(field.alias, field.default))
            for name, field in type(self).model_fields.items()
        }
        super().__setstate__(state)


class OutputSpec(_Table):
    """One `[model.NAME]` table: NAME(k+1) - NAME(k) = Σ coefficient·term + noise.

    With a `rate`, the sum gives way to the integral of that rate over `dt`.
    """

    rate: Annotated[str | None, PlainValidator(values.rate)] = None
    terms: Annotated[dict[str, Range | None] | None, PlainValidator(values.terms)] = None
    noise: Annotated[float | str | None, PlainValidator(values.noise)] = None
    drift: Annotated[float | tuple[float, ...] | dict[str, float], PlainValidator(values.drift)] = (
        0.0
    )


class Spec(_Table):
    """A checked spec. Make one with `load_spec`; docs/spec.md describes each key."""

    version: Literal[1] = 1
    entries: Annotated[Texts, Field(alias="states")]
    inputs: Texts
    angles: Texts = ()
    units: dict[str, str] = {}
    define: Annotated[dict[str, str], PlainValidator(values.definitions)] = {}
    safe: Texts = ()
    stated_home: Annotated[
        tuple[str, ...] | Literal["auto"], PlainValidator(values.home), Field(alias="home")
    ] = ()
    fallback: Annotated[
        dict[str, float | str] | Literal["lqr"] | None, PlainValidator(values.fallback)
    ] = None
    escapes: Annotated[tuple[dict[str, float | str], ...], PlainValidator(values.escapes)] = ()
    rest: dict[str, Annotated[float, PlainValidator(values.number)]] = {}
    horizon: Annotated[int, PlainValidator(values.count(MAX_HORIZON))] | None = None
    budget: Annotated[int, PlainValidator(values.count(MAX_BUDGET))] | None = None
    order: Annotated[int, PlainValidator(values.count(MAX_ORDER))] = 10
    forgetting: Annotated[float, Field(gt=0, le=1)] = 0.98
    stated_guarantee: Annotated[Literal["empirical"] | None, Field(alias="guarantee")] = None
    given: HalfWidths = {}
    sensor: HalfWidths = {}
    delay: Annotated[int, PlainValidator(values.count(MAX_LAG, least=0))] = 0
    actions: Annotated[tuple[tuple[float, ...], ...] | None, PlainValidator(values.actions)] = None
    dead_band: dict[str, Annotated[Range, PlainValidator(values.band)]] = {}
    on_reset: Literal["keep", "forget"] = "keep"
    dt: Annotated[float | None, PlainValidator(values.period)] = None
    parameters: dict[str, Annotated[Range | dict[str, Any], PlainValidator(values.parameter)]] = {}
    hidden: dict[str, Annotated[Range, PlainValidator(values.interval)]] = {}
    model: dict[str, OutputSpec] = {}

    @property
    def states(self) -> tuple[str, ...]:
        """The names of the states: the entries that are not skipped."""
        if SKIPPED not in self.entries:
            return self.entries
        return tuple(name for name in self.entries if name != SKIPPED)

    @property
    def kept(self) -> list[int]:
        """The place of each state among the entries."""
        return [i for i, name in enumerate(self.entries) if name != SKIPPED]

    @property
    def rates(self) -> dict[str, str]:
        """The `rate` of each state that has one."""
        return {name: table.rate for name, table in self.model.items() if table.rate is not None}

    @property
    def is_joint(self) -> bool:
        """Whether states and unknowns are one set, as with `parameters`, `rate` or `hidden`."""
        return bool(self.parameters or self.hidden or self.rates)

    @property
    def unknowns(self) -> dict[str, Unknown]:
        """What a joint set learns: the parameters, and each open coefficient as "state: term"."""
        found = {
            name: Unknown(own["range"][0], own["range"][1], own["drift"])
            if isinstance(own, dict)
            else Unknown(*own)
            for name, own in self.parameters.items()
        }
        for state in self.states if self.is_joint else ():
            for (term, ends), drift in zip(
                self.terms(state).items(), self.drift(state), strict=True
            ):
                if ends and ends[0] < ends[1]:
                    found[f"{state}: {term}"] = Unknown(*ends, drift)
        return found

    @property
    def observed(self) -> Spec:
        """What an env or a log shows: no hidden states, no limits on them, and no model."""
        if not self.is_joint:
            return self

        def shown(names: Iterable[str]) -> tuple[str, ...]:
            return tuple(name for name in names if name not in self.hidden)

        def is_shown(text: str) -> bool:
            used = (v for c in self.constraints(text, "safe") for v in variables(c.expression))
            return not any(name in self.hidden for name, _ in used)

        seen = {"entries": shown(self.entries), "angles": shown(self.angles)}
        seen["safe"] = tuple(filter(is_shown, self.safe))
        unseen: dict[str, Any] = {"hidden": {}, "parameters": {}, "model": {}, "fallback": None}
        return self.model_copy(update={**seen, **unseen, "stated_home": (), "escapes": ()})

    @property
    def auto_home(self) -> bool:
        """Whether the shield is to find a home itself."""
        return self.stated_home == "auto"

    @property
    def home(self) -> tuple[str, ...]:
        """The constraints of a hand-written home."""
        return () if isinstance(self.stated_home, str) else self.stated_home

    @property
    def guarantee(self) -> Literal["proven", "empirical"]:
        """What the spec asks for: "proven" with every bound and a `home`, unless it says not."""
        complete = self.stated_home and self.states_every_bound
        return self.stated_guarantee or ("proven" if complete else "empirical")

    @property
    def states_every_noise(self) -> bool:
        """Whether each state has a noise bound. If not, a shield is a black box."""
        return all(self.noise(state) is not None for state in self.states)

    @property
    def states_every_bound(self) -> bool:
        """Whether each state has a noise bound, and each of its terms a range."""
        ranged = (None not in self.terms(state).values() for state in self.states)
        return self.states_every_noise and all(ranged)

    @property
    def uses_lqr(self) -> bool:
        """Whether the fallback is learned feedback, as it is by default when there is no home."""
        default = self.fallback is None and self.safe and not self.home
        return self.fallback == "lqr" or bool(default)

    @property
    def laws(self) -> dict[str, dict[str, float | str]]:
        """The fallback, if it is written out, and the escapes, by their places in the spec."""
        first = {"fallback": self.fallback} if isinstance(self.fallback, dict) else {}
        return first | {f"escapes[{index}]": law for index, law in enumerate(self.escapes)}

    @property
    def steps_ahead(self) -> int:
        """The horizon, or its default: long enough to get home, or else a short look ahead."""
        return self.horizon or (25 if self.home else 10)

    def terms(self, state: str) -> dict[str, Range | None]:
        """Return a state's terms with their ranges. The default is 1, each state and each input."""
        if state in self.given or (state in self.model and self.model[state].rate is not None):
            return {}
        stated = self.model[state].terms if state in self.model else None
        return dict.fromkeys(["1", *self.states, *self.inputs]) if stated is None else stated

    def noise(self, state: str) -> float | str | None:
        """Return a state's noise bound, or None if it is to be calibrated."""
        return self.model[state].noise if state in self.model else self.given.get(state)

    def drift(self, state: str) -> list[float]:
        """Return the drift bound of each of a state's terms."""
        drift = self.model[state].drift if state in self.model else 0.0
        if isinstance(drift, dict):
            return [drift.get(term, 0.0) for term in self.terms(state)]
        return list(drift) if isinstance(drift, tuple) else [drift] * len(self.terms(state))

    def expression(self, text: str | float, place: str) -> Expression:
        """Return the tree of an expression in this spec's names. Errors start with `place`."""
        return parse_expression(text, self._names, place, self.define)

    def constraints(self, text: str, place: str) -> list[Constraint]:
        """Like `expression`, for an entry of `safe` or `home`."""
        return parse_constraints(text, self._names, place, self.define)

    @property
    def _names(self) -> tuple[str, ...]:
        return (*self.states, *self.inputs, *self.parameters)

    def to_dict(self) -> dict[str, Any]:
        """Return plain data that `load_spec` reads back and that TOML or JSON can hold."""
        data = values.plain(self)
        data.setdefault("version", self.version)
        for output in data.get("model", {}).values():
            terms = output.get("terms")
            if terms is not None and None in terms.values():
                unknown = all(limits is None for limits in terms.values())
                output["terms"] = list(terms) if unknown else {k: terms[k] or [] for k in terms}
        return dict(data)

    @model_validator(mode="after")
    def _check(self) -> Self:
        self._check_sizes()
        names = self._names
        for name, count in Counter([*names, *self.define]).items():
            keys = ("define", "parameters", "states", "inputs")
            place = next(key for key in keys if name in getattr(self, key))
            if count > 1:
                raise SpecError(f"{place}: {name!r} is listed twice: give each its own name")
            if not name.isidentifier() or keyword.iskeyword(name) or name in (*FUNCTIONS, "prev"):
                raise SpecError(
                    f"{place}: {name!r} cannot be a name: use letters, digits and _, "
                    "and no function's name or Python keyword"
                )
        _check_known("angles", self.angles, self.states)
        _check_known("model", self.model, self.states)
        _check_known("given", self.given, self.states)
        _check_known("sensor", self.sensor, self.states)
        _check_known("dead_band", self.dead_band, self.inputs)
        for name in self.given:
            if name in self.model:
                raise SpecError(f"model.{name}: a given state is never learned: remove its table")
        _check_known("units", self.units, names)
        _check_known("rest", self.rest, self.states + self.inputs)
        _check_known("hidden", self.hidden, self.states)
        if self.escapes and "fallback" not in self.laws:
            raise SpecError("escapes: they need a fallback that is written out: give it as a table")
        for place, law in self.laws.items():
            _check_known(place, law, self.inputs)
            for name in self.inputs:
                if name not in law:
                    raise SpecError(f"{place}: the input {name!r} is missing: add {name} = 0")
        for state, output in self.model.items():
            terms = self.terms(state)
            if isinstance(output.drift, dict):
                _check_known(f"model.{state}.drift", output.drift, terms)
            elif isinstance(output.drift, tuple) and len(output.drift) != len(terms):
                raise SpecError(
                    f"model.{state}.drift: it has {len(output.drift)} values for {len(terms)} "
                    "terms: give one number, or one for each term"
                )
        if self.is_joint:
            self._check_joint()
        return self

    def _check_joint(self) -> None:
        for state in self.rates:
            if self.model[state].terms is not None:
                raise SpecError(f"model.{state}: it has both `rate` and `terms`: keep one")
            if self.model[state].drift:
                raise SpecError(
                    f"model.{state}.drift: a rate has no coefficients: give a parameter its drift, "
                    "as in { range = [0.5, 1.5], drift = 1e-5 }"
                )
            if self.dt is None:
                raise SpecError("dt: a `rate` needs the length of a step: give seconds, as in 0.05")
        for state in self.hidden:
            for key in ("sensor", "given"):
                if state in getattr(self, key):
                    raise SpecError(f"{key}: {state!r} is hidden, so it is not measured: remove it")
        for state in self.states:
            if self.noise(state) is None or None in self.terms(state).values():
                raise SpecError(
                    f"model.{state}: with `parameters`, `rate` or `hidden`, every state needs a "
                    "`noise`, and either a `rate` or a range for each of its `terms`: state them"
                )
        if (count := len(self.unknowns)) > MAX_PARAMETERS:
            raise SpecError(
                f"parameters: with the open coefficients there are {count:,}: "
                f"the limit is {MAX_PARAMETERS}"
            )

    def _check_sizes(self) -> None:
        if not self.states:
            raise SpecError("states: the list is empty: name at least one state")
        if len(self.entries) > MAX_ENTRIES:
            raise SpecError(
                f"states: it has {len(self.entries):,} entries: the limit is {MAX_STATES}, "
                f'or {MAX_ENTRIES:,} counting "{SKIPPED}"'
            )
        limits = {"states": MAX_STATES, "inputs": MAX_INPUTS, "define": MAX_DEFINITIONS}
        for key, limit in {**limits, "safe": MAX_CONSTRAINTS, "home": MAX_CONSTRAINTS}.items():
            if (size := len(getattr(self, key))) > limit:
                raise SpecError(f"{key}: it has {size:,} entries: the limit is {limit}")


SpecLike: TypeAlias = Spec | Mapping[str, Any] | PathLike


def load_spec(source: SpecLike) -> Spec:
    """Check a spec, given as a dict or as the path of a TOML file.

    Its expressions are checked when it is compiled, by a `Shield` or a `Learner`.

    >>> load_spec({"states": ["x"], "inputs": ["u"], "save": ["x <= 1"]})
    Traceback (most recent call last):
    zrls_gym._base.errors.SpecError: save: this key is unknown: did you mean 'safe'?
    """
    if isinstance(source, Spec):
        return source
    if isinstance(source, str | os.PathLike):
        source = read_toml(source)
    if not isinstance(source, Mapping):
        raise SpecError(f"spec: it is a {type(source).__name__}: give a dict or a TOML file's path")
    if source.get("version", 1) != 1:
        raise SpecError(
            f"version: this release reads version 1, not {source['version']!r}: upgrade zrls-gym"
        )
    try:
        return Spec.model_validate(dict(source))
    except ValidationError as error:
        # A misspelt key also makes the right one go missing, and the misspelling is the cause.
        raise _explain(min(error.errors(), key=lambda e: e["type"] != "extra_forbidden")) from None


def _check_known(place: str, used: Iterable[str], known: Iterable[str]) -> None:
    for name in used:
        if name not in known:
            raise SpecError(f"{place}: the name {name!r} is unknown: {suggest(name, known)}")


def _explain(error: Mapping[str, Any]) -> SpecError:
    """Turn one of Pydantic's errors into a line that names the place and the mend."""
    place = ".".join(str(part) for part in error["loc"])
    match error["type"]:
        case "extra_forbidden":
            top = [field.alias or name for name, field in Spec.model_fields.items()]
            keys = OutputSpec.model_fields if len(error["loc"]) > 1 else top
            key = str(error["loc"][-1])
            mend = suggest(key, keys)
            if len(error["loc"]) > 1 and key in top:
                mend = "move it above the first [model.NAME] table"
            return SpecError(f"{place}: this key is unknown: {mend}")
        case "missing":
            return SpecError(f"{place}: this key is missing: add a list of names")
        case "value_error":
            cause = error["ctx"]["error"]
            return cause if isinstance(cause, SpecError) else SpecError(f"{place}: {cause}")
        case "model_type" | "dict_type":
            return SpecError(
                f"{place}: {error['input']!r:.40} is not a table: give keys and values"
            )
    return SpecError(f"{place}: {error['input']!r:.40} is not valid: {error['msg'].lower()}")
