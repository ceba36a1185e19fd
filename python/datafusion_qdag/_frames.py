"""Making a frame one that Arrow's C interface can carry."""

import sys
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from polars import DataType
    from polars.datatypes import DataTypeClass


def exportable(frame: object) -> object:
    """`frame`, or an equal one if it is of Polars."""
    if "polars" not in sys.modules:
        return frame
    import polars

    if not isinstance(frame, polars.DataFrame | polars.LazyFrame):
        return frame
    rows = frame.collect() if isinstance(frame, polars.LazyFrame) else frame
    types = {name: _carried(name, dtype) for name, dtype in rows.schema.items()}
    changed = [rows[name].cast(dtype) for name, dtype in types.items() if dtype != rows.schema[name]]
    return rows.with_columns(changed) if changed else rows


def _carried(column: str, dtype: "DataType | DataTypeClass") -> "DataType | DataTypeClass":
    import polars

    # Polars exports a column of only None with a buffer that Arrow does not allow.
    if dtype == polars.Null:
        return polars.String
    if str(dtype) in ("Object", "Int128", "UInt128"):
        raise TypeError(f"the column '{column}' is of the type {dtype}, which Arrow lacks; cast it or drop it")
    if isinstance(dtype, polars.List):
        return polars.List(_carried(column, dtype.inner))
    if isinstance(dtype, polars.Array):
        return polars.Array(_carried(column, dtype.inner), dtype.size)
    if isinstance(dtype, polars.Struct):
        return polars.Struct({field.name: _carried(column, field.dtype) for field in dtype.fields})
    return dtype
