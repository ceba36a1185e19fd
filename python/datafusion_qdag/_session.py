"""Sessions, their tables and their statements."""

import os
from collections.abc import Mapping, Sequence
from typing import Protocol

from . import _native
from ._display import Display
from ._frames import exportable
from ._parameters import Parameters, encode_all
from ._result import Result, Table


class Frame(Protocol):
    def __arrow_c_stream__(self) -> object: ...


class LazyFrame(Protocol):
    """That of Polars."""

    def collect_schema(self) -> object: ...


class Context(Protocol):
    """What is used of a stock `datafusion.SessionContext`."""

    def table(self, name: str) -> Frame: ...

    def table_exist(self, name: str) -> bool: ...


def _as_list(names: str | Sequence[str]) -> list[str]:
    return [names] if isinstance(names, str) else list(names)


class Session:
    """Tables and settings. `connect` makes one, and threads may share it."""

    def __init__(self, native: _native.Session) -> None:
        self._native = native

    def register(
        self,
        name: str,
        data: Frame | LazyFrame | str | os.PathLike[str],
        *,
        keys: str | Sequence[str] | None = None,
        quadtree: bool = True,
        options: Mapping[str, str | int | bool] | None = None,
    ) -> None:
        """Makes a table of a frame, a file, a folder or a URL, in place of any of that name.

        `keys` are the columns that joins and filters use most. Without `quadtree`, the data stays an
        ordinary table. `options` say how to read a text file.
        """
        if keys is not None and not quadtree:
            raise ValueError("only a quadtree table has keys")
        names = None if keys is None else _as_list(keys)
        if isinstance(data, str | os.PathLike):
            given = {option: str(value) for option, value in (options or {}).items()}
            given |= {} if names is None else {"keys": ",".join(names)}
            self._native.register_path(name, os.path.expanduser(data), quadtree, given)
        elif not hasattr(frame := exportable(data), "__arrow_c_stream__"):
            raise TypeError(f"expected a path or a frame with __arrow_c_stream__, not {type(data).__name__}")
        elif options:
            raise ValueError("options are for files, not frames")
        else:
            self._native.register_frame(name, frame, quadtree, names)

    def sql(self, query: str, parameters: Parameters | None = None) -> Result:
        """Plans a query, or runs a statement that changes something.

        A list of `parameters` is bound to `$1`, `$2` and so on, and a dict to `$name`.
        """
        return Result(self._native.sql(query, encode_all(parameters), True))

    def table(self, name: str) -> Table:
        """The table of that name."""
        return Table(self._native, name)


def connect(
    *,
    memory_limit: int | str | None = None,
    threads: int | None = None,
    workers: str | Sequence[str] = (),
    tls_root: str | os.PathLike[str] | None = None,
    instance_credentials: bool = False,
) -> Session:
    """Starts a session.

    `memory_limit` is in bytes, or a size such as "4G". `workers` are the URLs of `qdag worker`
    processes, and `tls_root` is the file of the certificate that those with `https://` must come from.
    With `instance_credentials`, `s3://` may ask a metadata service for credentials.
    """
    if threads is not None and threads < 1:
        raise ValueError(f"threads must be at least 1, not {threads}")
    limit = None if memory_limit is None else str(memory_limit)
    root = None if tls_root is None else os.path.expanduser(tls_root)
    return Session(_native.Session(limit, threads, _as_list(workers), root, instance_credentials, Display()))


def sql(context: Context, query: str, parameters: Parameters | None = None) -> Result:
    """Plans a query over the tables of a stock `datafusion.SessionContext`, which are read now."""
    session = connect()._native
    session.borrow_tables(query, lambda name: context.table(name) if context.table_exist(name) else None)
    return Result(session.sql(query, encode_all(parameters), False))
