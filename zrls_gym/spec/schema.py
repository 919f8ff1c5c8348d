"""The spec: what a user states about a plant, as TOML or a dict."""

from __future__ import annotations

import keyword
import os
import re
import tomllib
from collections import Counter
from collections.abc import Iterable, Mapping
from typing import Annotated, Any, Literal, Self, TypeAlias

from pydantic import BaseModel, ConfigDict, Field, PlainValidator, ValidationError, model_validator

from zrls_gym._base.errors import SpecError, suggest
from zrls_gym._base.files import PathLike, marked_encoding, read_bytes
from zrls_gym.spec import values
from zrls_gym.spec.expressions import (
    FUNCTIONS,
    Constraint,
    Expression,
    parse_constraints,
    parse_expression,
)

MAX_BYTES = 1_000_000
MAX_STATES = 64
MAX_INPUTS = 16
MAX_DEFINITIONS = 64
MAX_CONSTRAINTS = 256
MAX_HORIZON = 500
MAX_ORDER = 50

Texts: TypeAlias = Annotated[tuple[str, ...], PlainValidator(values.texts)]
Range: TypeAlias = tuple[float, float]


class OutputSpec(BaseModel):
    """One `[model.NAME]` table: NAME(k+1) - NAME(k) = Σ coefficient·term + noise."""

    model_config = ConfigDict(extra="forbid", frozen=True)

    terms: Annotated[dict[str, Range | None] | None, PlainValidator(values.terms)] = None
    noise: Annotated[float | str | None, PlainValidator(values.noise)] = None
    drift: Annotated[float | tuple[float, ...] | dict[str, float], PlainValidator(values.drift)] = (
        0.0
    )


class Spec(BaseModel):
    """A checked spec. Make one with `load_spec`; docs/spec.md describes each key."""

    model_config = ConfigDict(extra="forbid", frozen=True, allow_inf_nan=False)

    version: Literal[1] = 1
    states: Texts
    inputs: Texts
    angles: Texts = ()
    units: dict[str, str] = {}
    define: Annotated[dict[str, str], PlainValidator(values.definitions)] = {}
    safe: Texts = ()
    home: Texts = ()
    fallback: Annotated[
        dict[str, float | str] | Literal["lqr"] | None, PlainValidator(values.fallback)
    ] = None
    rest: dict[str, Annotated[float, PlainValidator(values.number)]] = {}
    horizon: Annotated[int, PlainValidator(values.count(MAX_HORIZON))] | None = None
    order: Annotated[int, PlainValidator(values.count(MAX_ORDER))] = 10
    forgetting: Annotated[float, Field(gt=0, le=1)] = 0.98
    stated_guarantee: Annotated[Literal["empirical"] | None, Field(alias="guarantee")] = None
    model: dict[str, OutputSpec] = {}

    @property
    def guarantee(self) -> Literal["proven", "empirical"]:
        """ "proven" when every bound and a `home` are stated, unless the spec says "empirical"."""
        complete = self.home and self.states_every_bound
        return self.stated_guarantee or ("proven" if complete else "empirical")

    @property
    def states_every_bound(self) -> bool:
        """Whether each state has a noise bound, and each of its terms a range."""
        return all(
            self.noise(state) is not None and None not in self.terms(state).values()
            for state in self.states
        )

    @property
    def uses_lqr(self) -> bool:
        """Whether the fallback is learned feedback, as it is by default when there is no home."""
        default = self.fallback is None and self.safe and not self.home
        return self.fallback == "lqr" or bool(default)

    @property
    def steps_ahead(self) -> int:
        """The horizon, or its default: long enough to get home, or else a short look ahead."""
        return self.horizon or (25 if self.home else 10)

    def terms(self, state: str) -> dict[str, Range | None]:
        """Return a state's terms with their ranges. The default is 1, each state and each input."""
        stated = self.model[state].terms if state in self.model else None
        return dict.fromkeys(["1", *self.states, *self.inputs]) if stated is None else stated

    def noise(self, state: str) -> float | str | None:
        """Return a state's noise bound, or None if it is to be calibrated."""
        return self.model[state].noise if state in self.model else None

    def drift(self, state: str) -> list[float]:
        """Return the drift bound of each of a state's terms."""
        drift = self.model[state].drift if state in self.model else 0.0
        if isinstance(drift, dict):
            return [drift.get(term, 0.0) for term in self.terms(state)]
        return list(drift) if isinstance(drift, tuple) else [drift] * len(self.terms(state))

    def expression(self, text: str | float, place: str) -> Expression:
        """Return the tree of an expression in this spec's names. Errors start with `place`."""
        return parse_expression(text, self.states + self.inputs, place, self.define)

    def constraints(self, text: str, place: str) -> list[Constraint]:
        """Like `expression`, for an entry of `safe` or `home`."""
        return parse_constraints(text, self.states + self.inputs, place, self.define)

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
        names = [*self.states, *self.inputs]
        for name, count in Counter([*names, *self.define]).items():
            place = next(
                key for key in ("define", "states", "inputs") if name in getattr(self, key)
            )
            if count > 1:
                raise SpecError(f"{place}: {name!r} is listed twice: give each its own name")
            if not name.isidentifier() or keyword.iskeyword(name) or name in (*FUNCTIONS, "prev"):
                raise SpecError(
                    f"{place}: {name!r} cannot be a name: use letters, digits and _, "
                    "and no function's name or Python keyword"
                )
        _check_known("angles", self.angles, self.states)
        _check_known("model", self.model, self.states)
        _check_known("units", self.units, names)
        _check_known("rest", self.rest, names)
        if isinstance(self.fallback, dict):
            _check_known("fallback", self.fallback, self.inputs)
            for name in self.inputs:
                if name not in self.fallback:
                    raise SpecError(f"fallback: the input {name!r} is missing: add {name} = 0")
        for state, output in self.model.items():
            terms = self.terms(state)
            if isinstance(output.drift, dict):
                _check_known(f"model.{state}.drift", output.drift, terms)
            elif isinstance(output.drift, tuple) and len(output.drift) != len(terms):
                raise SpecError(
                    f"model.{state}.drift: it has {len(output.drift)} values for {len(terms)} "
                    "terms: give one number, or one for each term"
                )
        return self

    def _check_sizes(self) -> None:
        if not self.states:
            raise SpecError("states: the list is empty: name at least one state")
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
    zrls_gym.errors.SpecError: save: this key is unknown: did you mean 'safe'?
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


def read_toml(path: PathLike) -> dict[str, Any]:
    """Return a TOML file's data, in whichever encoding an editor has saved it."""
    data = read_bytes(path, MAX_BYTES)
    try:
        text = data.decode(marked_encoding(data) or "utf-8")
    except UnicodeDecodeError as error:
        text = _without_legacy_comments(data, path, error)
    # Text that is pasted from a web page brings no-break spaces, and sometimes its code fence.
    text = re.sub(r"\r\n?", "\n", text).replace("\xa0", " ")
    try:
        return tomllib.loads(re.sub(r"(?m)^```\w*$", "", text))
    except ValueError as error:
        raise SpecError(
            f"{path}: this is not valid TOML: {error}; use straight quotes and decimal points"
        ) from None
    except RecursionError:
        raise SpecError(f"{path}: its brackets are nested too deeply: flatten them") from None


def _without_legacy_comments(data: bytes, path: PathLike, cause: UnicodeDecodeError) -> str:
    """Read a file in an unknown code page, which matters only outside its comments."""
    lines = data.decode("ascii", errors="replace").splitlines()
    for number, line in enumerate(lines, 1):
        if "\ufffd" in line.partition("#")[0]:
            raise SpecError(
                f"{path}: line {number} is in an unknown encoding: save the file as UTF-8"
            ) from cause
    return "\n".join(lines)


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
