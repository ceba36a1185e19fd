"""Random statements, compared with DuckDB: mode `off` is no judge of DataFusion's own faults.

QDAG_TEST_QUERIES sets the length of the round, and QDAG_TEST_SEED its first seed. A failure says how to replay it.
"""

import datetime
import decimal
import os
from dataclasses import dataclass, field

import datafusion_qdag as qdag
import duckdb
import pytest
import random_sql
from conftest import values

FIRST = int(os.environ.get("QDAG_TEST_SEED", 0))
SEEDS = range(FIRST, FIRST + int(os.environ.get("QDAG_TEST_QUERIES", 500)))
MODES = ["auto", "always", "off"]


@dataclass
class Outcome:
    form: str
    has_rows: bool
    fused: bool = False
    faults: list[str] = field(default_factory=list)


def plain(value):
    """Each system infers its own types, so numbers are compared as rounded floats, and times as text."""
    if isinstance(value, datetime.date):
        return str(value)
    return round(float(value), 9) + 0.0 if type(value) in (int, float, decimal.Decimal) else value


def answer(case, run):
    """A query's rows, or a change's count and then the rows that it leaves."""

    def rows(sql):
        found = [tuple(map(plain, row)) for row in run(sql)]
        return found if case.ordered else sorted(found, key=repr)

    return rows(case.sql) + (rows(f"SELECT * FROM {case.changed}") if case.changed else [])


def report(case, mode, found, expected):
    tables = "".join(f"CREATE TABLE {name} AS {rows};\n" for name, rows in case.tables.items())
    return (
        f"QDAG_TEST_SEED={case.seed} QDAG_TEST_QUERIES=1, in mode {mode}, with the quadtrees {case.quadtrees}:\n"
        f"{tables}{case.sql};\nours:   {found}\nDuckDB: {expected}"
    )


def compare(case, duck):
    frames = {name: duck.sql(case.tables[name]).to_arrow_table() for name in case.quadtrees}
    for name, rows in case.tables.items():
        duck.execute(f"CREATE OR REPLACE TABLE {name} AS {rows}")
    expected = answer(case, lambda sql: duck.execute(sql).fetchall())
    # A count of 0, or a change of no rows, is as good as empty.
    outcome = Outcome(case.form, has_rows=any(map(any, expected[:1] if case.changed else expected)))
    session = qdag.connect(threads=case.threads)
    # Some faults show only where one batch ends and the next begins.
    session.sql(f"SET datafusion.execution.batch_size = {case.batch_size}")

    def load(name):
        if name in frames:
            session.register(name, frames[name])
        else:
            # A TRY_CAST makes a column nullable.
            cast = "TRY_CAST(" if name == case.changed else "CAST("
            session.sql(f"CREATE OR REPLACE TABLE {name} AS {case.tables[name].replace('CAST(', cast)}")

    for name in case.tables.keys() - {case.changed}:
        load(name)
    for mode in MODES:
        session.sql(f"SET qdag.mode = '{mode}'")
        if case.changed:
            load(case.changed)
        try:
            found = answer(case, lambda sql: values(session.sql(sql)))
            if mode == "always" and not case.changed:
                outcome.fused = "QdagJoinExec" in session.sql(case.sql).explain()
        except qdag.Error as error:
            found = f"{type(error).__name__}: {error}"
        if found != expected:
            outcome.faults.append(report(case, mode, found, expected))
    return outcome


@pytest.fixture(scope="module")
def outcomes():
    with duckdb.connect(config={"threads": 1}) as duck:
        return [compare(random_sql.case(seed), duck) for seed in SEEDS]


@pytest.mark.parametrize("form", sorted({random_sql.form_of(seed) for seed in SEEDS}))
def test_answers_are_duckdbs(outcomes, form):
    faults = [outcome.faults[0] for outcome in outcomes if outcome.form == form and outcome.faults]
    assert not faults, f"{len(faults)} differ. The shortest:\n{min(faults, key=len)}"


@pytest.mark.skipif(len(SEEDS) < 200, reason="shares need a longer round")
def test_the_round_tests_something(outcomes):
    def share(holds):
        return sum(map(holds, outcomes)) / len(outcomes)

    assert share(lambda outcome: outcome.has_rows) > 0.6
    assert share(lambda outcome: outcome.has_rows and outcome.fused) > 0.35
