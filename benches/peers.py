#!/usr/bin/env python3
"""Times counts, listings and whole questions in qdag, DuckDB and stock DataFusion, and compares the answers.

Needs `cargo build --release` and `pip install duckdb matplotlib`. Tables are loaded before the
clock starts. A time is the median of five runs, or one run if that takes over a second.
"""

import argparse
import statistics
import tempfile
import threading
import time
from pathlib import Path

import duckdb

from command import pattern, run_qdag

BOTH_WAYS = "WITH f AS (SELECT src, dst FROM e UNION ALL SELECT dst, src FROM e)"
# By kind. Each has one number for its answer. The table `paid` has an amount and a time on each edge, both ways.
QUERIES = {
    "counts": {
        "triangles": pattern("ab bc ac"),
        "4-cycles": pattern("ab bc cd ad"),
        "4-cliques": pattern("ab bc ac cd bd ad"),
        "open wedges": pattern("ab bc", condition="WHERE NOT EXISTS (SELECT 1 FROM e WHERE src = {a} AND dst = {c})"),
        "3-paths": pattern("ab bc cd"),
    },
    # The operator has no such aggregate, so it hands over every row.
    "listings": {
        "triangle rows": pattern("ab bc ac", "bit_xor({a} + {b} * {c})"),
    },
    "questions": {
        "friend suggestions": """SELECT sum(person + other * mutual) FROM (
            SELECT *, row_number() OVER (PARTITION BY person ORDER BY mutual DESC, other) place FROM (
                SELECT a.src person, b.dst other, count(*) mutual FROM friends a JOIN friends b ON a.dst = b.src
                WHERE a.src <> b.dst AND NOT EXISTS (SELECT 1 FROM friends WHERE src = a.src AND dst = b.dst)
                GROUP BY 1, 2))
            WHERE place <= 3""",
        "reach in two steps": """SELECT sum(id * n) FROM (
            SELECT a.src id, count(DISTINCT b.dst) n FROM friends a JOIN friends b ON a.dst = b.src GROUP BY 1)""",
        "payment rings": """SELECT sum(account + moved) FROM (
            SELECT a.src account, sum(a.amount) moved FROM paid a
            JOIN paid b ON b.src = a.dst AND b.minute > a.minute
            JOIN paid c ON c.src = b.dst AND c.minute > b.minute AND c.dst = a.src
            WHERE c.minute - a.minute <= 1440 GROUP BY 1)""",
        "cheapest two steps": """SELECT sum(id + cost) FROM (
            SELECT a.src id, min(a.amount + b.amount) cost FROM paid a JOIN paid b ON b.src = a.dst GROUP BY 1)""",
    },
}
# By table: its rows, given the edges `e`.
TABLES = {
    "e": "FROM e",
    "friends": f"{BOTH_WAYS} FROM f",
    "paid": f"""{BOTH_WAYS} SELECT src, dst, (hash(src, dst) % 500)::BIGINT amount,
        (hash(dst, src, 1) % 10080)::BIGINT AS minute FROM f""",
}
UNIFORM = "SELECT hash(2 * i) % 262144 AS src, hash(2 * i + 1) % 262144 AS dst FROM range(1048576) t(i)"
RUNS = 5

# The seconds and the answer. Without an answer, the seconds are a lower bound.
Timing = tuple[float, str | None]


def save_tables(source: Path | None, folder: Path) -> dict[str, Path]:
    """Writes the tables. In `e`, each undirected edge leads from the lesser node to the greater."""
    edges = f"({UNIFORM})"
    if source:
        run_qdag([f"COPY f TO '{folder}/raw.parquet'"], ("--table", f"f={source}"))
        edges = f"'{folder}/raw.parquet'"
    database, ends = duckdb.connect(), "least(src, dst)::BIGINT AS src, greatest(src, dst)::BIGINT AS dst"
    database.execute(f"CREATE TABLE e AS SELECT DISTINCT {ends} FROM {edges} WHERE src <> dst")
    files = {table: folder / f"{table}.parquet" for table in TABLES}
    for table, file in files.items():
        database.execute(f"COPY ({TABLES[table]} ORDER BY ALL) TO '{file}'")
    return files


def time_duckdb(files: dict[str, Path], sql: str, cap: float) -> Timing:
    database = duckdb.connect(config={"memory_limit": "12GB", "temp_directory": ""})
    database.execute("SET enable_progress_bar = false")
    for table, file in files.items():
        database.execute(f"CREATE TABLE {table} AS FROM '{file}'")
    seconds: list[float] = []
    while len(seconds) < RUNS and max(seconds, default=0) < 1:
        alarm, start = threading.Timer(cap, database.interrupt), time.perf_counter()
        alarm.start()
        try:
            answer = database.execute(sql).fetchall()[0][0]
        except (duckdb.InterruptException, duckdb.OutOfMemoryException):
            return cap, None
        finally:
            alarm.cancel()
        seconds.append(time.perf_counter() - start)
    return statistics.median(seconds), str(answer)


def time_command(setup: list[str], sql: str, cap: float) -> Timing:
    run = run_qdag([*setup, sql], timeout=cap + 1)
    if run and run.seconds[-1] < 1:
        run = run_qdag(setup + [sql] * RUNS)
    return (statistics.median(run.seconds[len(setup) :]), run.answer) if run else (cap, None)


def time_all(files: dict[str, Path], sql: str, cap: float) -> list[Timing]:
    """DuckDB, stock DataFusion, the operator on memory tables, and the operator on quadtrees."""
    plain = [f"CREATE TABLE {table} AS SELECT * FROM '{file}'" for table, file in files.items()]
    trees = [f"CREATE EXTERNAL TABLE {table} STORED AS QUADTREE LOCATION '{file}'" for table, file in files.items()]
    setups = [[*plain, "SET qdag.mode = 'off'"], plain, trees]
    return [time_duckdb(files, sql, cap), *(time_command(setup, sql, cap) for setup in setups)]


def plot(ratios: dict[str, dict[str, float]], path: Path) -> None:
    from matplotlib import pyplot

    figure, axes = pyplot.subplots(figsize=(8, 4), layout="constrained")
    for (graph, by_query), marker in zip(ratios.items(), "osD^v<>p" * len(ratios), strict=False):
        axes.plot(list(by_query.values()), list(by_query), marker, label=graph)
    axes.axvline(1, color="gray")
    axes.set(xscale="log", xlabel="times faster than the better of DuckDB and stock DataFusion")
    axes.xaxis.set_major_formatter("{x:g}")
    axes.invert_yaxis()
    axes.grid(alpha=0.3)
    figure.legend(loc="outside right upper")
    figure.savefig(path)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("edge_lists", nargs="*", type=Path, help="such as SNAP's; a uniform graph is always added")
    parser.add_argument("--cap", type=float, default=5, help="the seconds that a query is given")
    parser.add_argument("--plot", type=Path)
    arguments = parser.parse_args()

    ratios: dict[str, dict[str, float]] = {}
    print("| Graph | Query | DuckDB | DataFusion | qdag, plain | qdag | Ratio |\n|---|---|--:|--:|--:|--:|--:|")
    with tempfile.TemporaryDirectory() as folder:
        for source in [*arguments.edge_lists, None]:
            name = source.name.partition(".")[0] if source else "uniform"
            files = save_tables(source, Path(folder))
            for query, sql in (item for of_kind in QUERIES.values() for item in of_kind.items()):
                timings = time_all(
                    {table: files[table] for table in files if f"FROM {table} " in sql}, sql, arguments.cap
                )
                if len({answer for _, answer in timings if answer is not None}) > 1:
                    raise SystemExit(f"the answers differ: {name}, {query}: {timings}")
                ratio = min(timings[0][0], timings[1][0]) / timings[3][0]
                ratios.setdefault(name, {})[query] = ratio
                cells = [f"{'>' if answer is None else ''}{seconds * 1e3:,.1f}" for seconds, answer in timings]
                print("|", " | ".join([name, query, *cells, f"{ratio:.1f}"]), "|", flush=True)
    print()
    for kind, queries in QUERIES.items():
        of_kind = [by_query[query] for by_query in ratios.values() for query in queries]
        mean = statistics.geometric_mean(of_kind)
        print(f"{kind}: geometric mean {mean:.1f}, from {min(of_kind):.1f} to {max(of_kind):.1f}")
    if arguments.plot:
        plot(ratios, arguments.plot)


if __name__ == "__main__":
    main()
