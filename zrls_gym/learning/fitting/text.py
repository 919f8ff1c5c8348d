"""Writing a fitted spec as TOML that is meant to be read and edited."""

import json
import textwrap
from collections.abc import Mapping, Sequence
from typing import Any

from zrls_gym.spec.schema import Spec

_WIDTH = 100
_CAVEAT = (
    "Nothing is known of states and inputs that those steps never reached, so the guarantee is "
    '"empirical". Remove that line only once you can vouch for every bound.'
)


def first_line(command: str) -> str:
    """Return how a file begins, so that nobody takes its numbers for facts."""
    return f"# The noise bounds and ranges below are ESTIMATES, fitted by zrls {command}."


def spec_text(
    spec: Spec, start: Spec, command: str, about: Sequence[str], remarks: Mapping[str, str]
) -> str:
    """Return a spec that was fitted from `start`.

    `about` goes at the top, a paragraph each. `remarks` go beside keys such as "horizon" and
    "model.x.noise".
    """
    lines = [first_line(command)]
    for paragraph in (*about, _CAVEAT):
        printable = "".join(c if c.isprintable() else " " for c in paragraph)
        lines += textwrap.wrap(printable, _WIDTH, initial_indent="# ", subsequent_indent="# ")
    stated = spec.to_dict()
    keys = ["version", *(key for key in stated if key not in ("version", "model"))]
    lines += [_entry(key, stated[key], remarks.get(key)) for key in keys]
    lines += ["", "# A state's change in one step is the sum of coefficient*term, plus noise."]
    for state in spec.model:
        lines += [*_table(spec, start, state, remarks.get(f"model.{state}.noise")), ""]
    return "\n".join(lines)


def _table(spec: Spec, start: Spec, state: str, remark: str | None) -> list[str]:
    lines, noise, drift = [f"[model.{_key(state)}]"], spec.noise(state), spec.drift(state)
    if noise is not None:
        lines.append(_entry("noise", noise, remark))
    if any(drift):
        unfitted = drift == start.drift(state)
        lines.append(_entry("drift", drift, "as stated, not fitted" if unfitted else None))
    terms = spec.terms(state)
    if not any(terms.values()):
        return [*lines, _entry("terms", list(terms), None)]
    for term, limits in terms.items():
        kept = limits == start.terms(state).get(term)
        remark = "as stated: the steps do not narrow it" if kept else None
        lines.append(_remarked(f"terms.{_value(term)} = {_value(limits or [])}", remark))
    return lines


def _entry(key: str, value: Any, remark: str | None) -> str:
    line = f"{key} = {_value(value)}"
    if len(line) <= _WIDTH or not isinstance(value, list | dict):
        return _remarked(line, remark)
    if isinstance(value, dict):
        first, *rest = (f"{key}.{_key(name)} = {_value(item)}" for name, item in value.items())
        return "\n".join([_remarked(first, remark), *rest])
    rows = [""]
    for item in map(_value, value):
        rows += [""] * bool(rows[-1] and len(rows[-1] + item) > _WIDTH - 4)
        rows[-1] += f" {item},"
    return "\n".join([_remarked(f"{key} = [", remark), *(f" {row}" for row in rows), "]"])


def _remarked(line: str, remark: str | None) -> str:
    return f"{line}  # {remark}" if remark else line


def _key(name: str) -> str:
    return name if name.isascii() and name.isidentifier() else _value(name)


def _value(value: Any) -> str:
    if isinstance(value, dict):
        return f"{{ {', '.join(f'{_key(k)} = {_value(item)}' for k, item in value.items())} }}"
    if isinstance(value, list | tuple):
        return f"[{', '.join(map(_value, value))}]"
    if isinstance(value, float) and abs(value) >= 1e6 and float(f"{value:.6g}") == value:
        return f"{value:.6g}"
    # TOML's numbers and escapes are JSON's, but it also refuses the character "delete".
    return json.dumps(value, ensure_ascii=False).replace("\x7f", "\\u007f")
