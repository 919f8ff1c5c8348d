"""Earlier releases pickled their kernels' named tuples, which have had other fields since."""

from typing import Any


class Retired(tuple[Any, ...]):
    """Takes the values of a named tuple that no longer exists."""

    def __new__(cls, *values: Any) -> "Retired":
        return super().__new__(cls, values)


def accept_old_lengths(cls: Any) -> None:
    """Let a named tuple be unpickled with any number of values, for `pickles` to read by place."""
    checked = cls.__new__

    def build(kind: Any, *values: Any, **named: Any) -> Any:
        return (
            tuple.__new__(kind, values) if values and not named else checked(kind, *values, **named)
        )

    cls.__new__ = staticmethod(build)
