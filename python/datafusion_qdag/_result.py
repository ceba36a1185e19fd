"""What a statement returns."""

from __future__ import annotations

import importlib
from collections.abc import Callable
from types import ModuleType
from typing import TYPE_CHECKING, cast

from . import _native, _render

if TYPE_CHECKING:
    import pandas
    import polars
    import pyarrow


def _require(library: str, method: str) -> ModuleType:
    try:
        return importlib.import_module(library)
    except ImportError as error:
        raise ImportError(f"{method}() needs {library}: pip install {library}") from error


class _Collected:
    def __init__(self, query: _native.Query) -> None:
        self._stream = query.collect()

    def __arrow_c_stream__(self, requested_schema: object = None) -> object:
        return self._stream


class Result:
    """The rows of a query. It runs each time that they are asked for."""

    def __init__(self, query: _native.Query) -> None:
        self._query = query

    def __arrow_c_stream__(self, requested_schema: object = None) -> object:
        """Streams the rows, in their own schema."""
        return self._query.stream()

    def to_arrow(self) -> pyarrow.Table:
        """All rows. Needs PyArrow."""
        return _require("pyarrow", "to_arrow").table(_Collected(self._query))

    def to_pandas(self) -> pandas.DataFrame:
        """All rows. Needs pandas and PyArrow. Integer columns with NULLs get pandas' nullable types."""
        library, arrow = _require("pandas", "to_pandas"), _require("pyarrow", "to_pandas")
        table = self.to_arrow()
        frame = table.to_pandas()
        for index, column in enumerate(table.columns):
            # As floats, long ids would change.
            if column.null_count and arrow.types.is_integer(column.type):
                name = str(column.type).replace("int", "Int").replace("u", "U")
                frame.isetitem(index, library.api.types.pandas_dtype(name).__from_arrow__(column))
        return frame

    def to_polars(self) -> polars.DataFrame:
        """All rows. Needs Polars."""
        return cast("polars.DataFrame", _require("polars", "to_polars").DataFrame(_Collected(self._query)))

    def explain(self, *, analyze: bool = False) -> str:
        """The plan. With `analyze`, the query is run and the plan has its metrics."""
        return self._query.explain(analyze)

    def _shown(self, render: Callable[[list[str], list[list[str]]], str]) -> str:
        columns = self._query.columns()
        return render(columns, self._query.head(_render.MOST_ROWS + 1)) if columns else ""

    def __repr__(self) -> str:
        return self._shown(_render.as_text)

    def _repr_html_(self) -> str:
        return self._shown(_render.as_html)


class Table(Result):
    """A table of a session. A stock `datafusion.SessionContext` can register it."""

    def __init__(self, session: _native.Session, name: str) -> None:
        super().__init__(session.table(name))
        self._session, self._name = session, name

    def __datafusion_table_provider__(self, session: object = None) -> object:
        return self._session.provider(self._name)
