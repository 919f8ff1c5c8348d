"""Reading text as people save it, and writing files so that a crash loses nothing."""

import codecs
import os
import secrets
import shutil
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import TypeAlias

from zrls_gym._base.errors import InputError

PathLike: TypeAlias = str | os.PathLike[str]

# UTF-32 comes first, since its little-endian mark starts with that of UTF-16.
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
    (codecs.BOM_UTF8, "utf-8-sig"),
)


def marked_encoding(head: bytes) -> str | None:
    """Return the encoding that a file's first bytes give away, if they do."""
    for mark, encoding in _MARKS:
        if head.startswith(mark):
            return encoding
    # UTF-16 with no mark shows itself by the zero half of each ASCII character.
    even, odd = head[0:512:2].count(0), head[1:512:2].count(0)
    if max(even, odd) > len(head[:512]) // 4 and min(even, odd) <= max(even, odd) // 8:
        return "utf-16-be" if even > odd else "utf-16-le"
    return None


def read_bytes(path: PathLike, limit: int) -> bytes:
    """Return a file's content, refusing one of more than `limit` bytes without reading it all."""
    try:
        with open(path, "rb") as file:
            data = file.read(limit + 1)
    except OSError as error:
        raise InputError(f"cannot read {path}: {error.strerror}; check the path") from error
    if len(data) > limit:
        raise InputError(f"{path} is larger than the limit of {limit:,} bytes: check the path")
    return data


@contextmanager
def replacing(path: PathLike) -> Iterator[Path]:
    """Yield a scratch path that takes the place of `path` only if the block succeeds.

    The scratch path keeps the suffix, since many writers choose their format by it.
    """
    # Through a link, it is the file behind it that is replaced.
    target = Path(os.path.realpath(path))
    if target.exists() and not target.is_file():
        raise InputError(f"cannot write {path}: it is a folder or a device; name a file")
    scratch = target.with_name(f".{target.stem[:40]}.{secrets.token_hex(4)}{Path(path).suffix}")
    try:
        target.parent.mkdir(parents=True, exist_ok=True)
        yield scratch
        with open(scratch, "rb+") as file:
            os.fsync(file.fileno())
        with suppress(OSError):  # a new file has no mode to keep, and some disks have none at all
            shutil.copymode(target, scratch)
        os.replace(scratch, target)
    except OSError as error:
        if error.errno and str(error.filename) in (str(scratch), "None"):
            error.filename = os.fspath(path)
        raise
    finally:
        if scratch.exists():
            scratch.unlink()


def clear_scratch(folder: Path) -> None:
    """Remove what `replacing` left in a folder when its process was killed.

    Only the folder's one writer may call this.
    """
    for path in folder.glob(f".*.{'[0-9a-f]' * 8}.*"):
        if path.is_file():
            path.unlink()


def write_text(path: PathLike, text: str) -> None:
    """Write UTF-8 text atomically."""
    with replacing(path) as scratch:
        scratch.write_text(text, encoding="utf-8")
