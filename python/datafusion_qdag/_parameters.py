"""Python values in the form that the native module binds."""

import datetime
import decimal
import numbers
import uuid
from collections.abc import Mapping, Sequence

Parameters = Sequence[object] | Mapping[str, object]
# An Arrow type's name and the value as text; or bytes; or NULL.
Encoded = tuple[str, str] | bytes | None


def encode_all(parameters: Parameters | None) -> dict[str, Encoded]:
    if parameters is None:
        return {}
    if isinstance(parameters, Mapping):
        return {name: encode(value) for name, value in parameters.items()}
    if isinstance(parameters, str | bytes) or not isinstance(parameters, Sequence):
        raise TypeError(f"parameters must be a list or a dict, not {type(parameters).__name__}")
    return {str(number): encode(value) for number, value in enumerate(parameters, 1)}


def encode(value: object) -> Encoded:
    match value:
        case None | bytes():
            return value
        case bool():
            return "Boolean", str(value)
        case str():
            return "Utf8", value
        case uuid.UUID():
            return "Utf8", str(value)
        case float():
            return "Float64", repr(float(value))
        case decimal.Decimal() if value.is_finite():
            return "Decimal128(38, {})".format(len(f"{value:f}".partition(".")[2])), f"{value:f}"
        case datetime.date() if value != value:  # pandas' NaT
            return None
        case datetime.datetime():
            unit = "ns" if getattr(value, "nanosecond", 0) else "µs"
            zone = "" if value.utcoffset() is None else ', "+00:00"'
            return f"Timestamp({unit}{zone})", value.isoformat()
        case datetime.date():
            return "Date32", value.isoformat()
        case datetime.time() if value.tzinfo is None:
            return "Time64(µs)", value.isoformat()
        case datetime.timedelta():
            nanoseconds = value.microseconds * 1000 + getattr(value, "nanoseconds", 0)
            return "Interval(MonthDayNano)", f"{value.days * 86400 + value.seconds} seconds {nanoseconds} nanoseconds"
    # NumPy's scalars. Its times are left out, as some of them turn into plain numbers.
    if getattr(value, "shape", None) == () and getattr(getattr(value, "dtype", None), "kind", "") in set("biuf"):
        return encode(value.item())  # type: ignore[attr-defined]
    if isinstance(value, numbers.Integral) and not hasattr(value, "dtype"):
        whole = int(value)
        return "Int64" if -(2**63) <= whole < 2**63 else "Decimal128(38, 0)", str(whole)
    raise TypeError(f"a parameter cannot be {value!r}, of type {type(value).__name__}")
