"""Reading a TOML file as people save it."""

import re
import tomllib
from typing import Any

from zrls_gym._base.errors import SpecError
from zrls_gym._base.files import PathLike, marked_encoding, read_bytes

MAX_BYTES = 1_000_000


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
