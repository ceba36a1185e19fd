"""Worst-case optimal joins in SQL, on frames and files."""

from ._errors import Error, ExecutionError, InputWarning, MemoryLimitError, PlanError
from ._result import Result, Table
from ._session import Session, connect, sql

__all__ = [
    "Error",
    "ExecutionError",
    "InputWarning",
    "MemoryLimitError",
    "PlanError",
    "Result",
    "Session",
    "Table",
    "connect",
    "sql",
]
