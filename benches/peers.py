#!/usr/bin/env python3
"""Times counts, listings, questions and recursion in qdag, DuckDB and stock DataFusion, and compares the answers.

Needs `cargo build --release` and `pip install duckdb matplotlib`. Each query runs on tables that are loaded before the
clock starts, and on Parquet files in place. A time is the median of five runs, or one run if that takes over a second.
"""

import argparse
import statistics
import tempfile
import threading
import time
from pathlib import Path
from typing import Literal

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
    # Without groups, such an aggregate stays in DataFusion, which is handed every row.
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
    "recursion": {
        "reach": """WITH RECURSIVE r AS (
                SELECT min(src) id FROM friends UNION SELECT dst FROM r JOIN friends ON src = id)
            SELECT sum(id) FROM r""",
        "distances up to six": """WITH RECURSIVE r AS (
                SELECT min(src) id, 0 hops FROM friends UNION
                SELECT dst, hops + 1 FROM r JOIN friends ON src = id WHERE hops < 6)
            SELECT sum(id * hops) FROM (SELECT id, min(hops) hops FROM r GROUP BY 1)""",
        "cheapest four steps": """WITH RECURSIVE r AS (
                SELECT dst id, amount total, 1 steps FROM paid WHERE src = (SELECT min(src) FROM paid)
                UNION SELECT dst, total + amount, steps + 1 FROM r JOIN paid ON src = id WHERE steps < 4)
            SELECT sum(id + total) FROM (SELECT id, min(total) total FROM r GROUP BY 1)""",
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
# By the operator's kind of table: the timings that it is compared with.
PEERS = {
    "Quadtrees": ["DuckDB", "DataFusion"],
    "Memory tables": ["DuckDB", "DataFusion"],
    "Parquet in place": ["DuckDB on Parquet", "DataFusion on Parquet"],
}

# The seconds and the answer. Without an answer, the seconds are a lower bound.
Timing = tuple[float, str | None]
# By kind of table, graph and query: the better peer's time over the operator's.
Ratios = dict[tuple[str, str, str], float]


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


def time_duckdb(files: dict[str, Path], kind: Literal["TABLE", "VIEW"], sql: str, cap: float) -> Timing:
    database = duckdb.connect(config={"memory_limit": "12GB", "temp_directory": ""})
    database.execute("SET enable_progress_bar = false")
    for table, file in files.items():
        database.execute(f"CREATE {kind} {table} AS FROM '{file}'")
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


def time_all(files: dict[str, Path], sql: str, cap: float) -> dict[str, Timing]:
    """By the name of an engine and its kind of table."""

    def created(statement: str) -> list[str]:
        return [statement.format(table, file) for table, file in files.items()]

    memory = created("CREATE TABLE {} AS SELECT * FROM '{}'")
    parquet = created("CREATE EXTERNAL TABLE {} STORED AS PARQUET LOCATION '{}'")
    trees = created("CREATE EXTERNAL TABLE {} STORED AS QUADTREE LOCATION '{}'")
    off = "SET qdag.mode = 'off'"
    return {
        "DuckDB": time_duckdb(files, "TABLE", sql, cap),
        "DataFusion": time_command([*memory, off], sql, cap),
        "Quadtrees": time_command(trees, sql, cap),
        "Memory tables": time_command(memory, sql, cap),
        "DuckDB on Parquet": time_duckdb(files, "VIEW", sql, cap),
        "DataFusion on Parquet": time_command([*parquet, off], sql, cap),
        "Parquet in place": time_command(parquet, sql, cap),
    }


def plot(ratios: Ratios, graphs: list[str], path: Path) -> None:
    from matplotlib import pyplot

    queries = [query for of_kind in QUERIES.values() for query in of_kind]
    figure, panels = pyplot.subplots(1, len(PEERS), figsize=(10, 4.5), sharex=True, sharey=True, layout="constrained")
    for axes, tables in zip(panels, PEERS, strict=True):
        for graph, marker in zip(graphs, "osD^v<>p" * len(graphs), strict=False):
            axes.plot([ratios[tables, graph, query] for query in queries], queries, marker, label=graph)
        axes.axvline(1, color="gray")
        axes.set(xscale="log", title=tables)
        axes.xaxis.set_major_formatter("{x:g}")
        axes.grid(alpha=0.3)
    panels[0].invert_yaxis()
    figure.supxlabel("times faster than the better of DuckDB and stock DataFusion", fontsize="medium")
    figure.legend(*panels[0].get_legend_handles_labels(), loc="outside upper center", ncols=len(graphs))
    figure.savefig(path)


def print_row(cells: list[str]) -> None:
    print("|", " | ".join(cells), "|", flush=True)


def print_heading(titles: list[str]) -> None:
    print_row(titles)
    print("|---" * len(titles) + "|")


def summarise(ratios: Ratios, graphs: list[str]) -> None:
    print_heading(["Geometric mean and range", *PEERS])
    for kind, queries in QUERIES.items():
        columns = [[ratios[tables, graph, query] for graph in graphs for query in queries] for tables in PEERS]
        cells = [f"{statistics.geometric_mean(own):.1f} ({min(own):.1f} to {max(own):.1f})" for own in columns]
        print_row([kind, *cells])


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("edge_lists", nargs="*", type=Path, help="such as SNAP's; a uniform graph is always added")
    parser.add_argument("--cap", type=float, default=10, help="the seconds that a query is given")
    parser.add_argument("--plot", type=Path)
    arguments = parser.parse_args()

    ratios: Ratios = {}
    graphs = {source.name.partition(".")[0]: source for source in arguments.edge_lists} | {"uniform": None}
    with tempfile.TemporaryDirectory() as folder:
        for graph, source in graphs.items():
            files = save_tables(source, Path(folder))
            for query, sql in (item for of_kind in QUERIES.values() for item in of_kind.items()):
                read = {table: file for table, file in files.items() if f"FROM {table} " in sql}
                timings = time_all(read, sql, arguments.cap)
                if len({answer for _, answer in timings.values() if answer is not None}) > 1:
                    raise SystemExit(f"the answers differ: {graph}, {query}: {timings}")
                if not ratios:
                    print_heading(["Graph", "Query, ms", *timings])
                for tables, peers in PEERS.items():
                    ratios[tables, graph, query] = min(timings[peer][0] for peer in peers) / timings[tables][0]
                cells = [f"{'>' if answer is None else ''}{seconds * 1e3:,.1f}" for seconds, answer in timings.values()]
                print_row([graph, query, *cells])
    print()
    summarise(ratios, list(graphs))
    if arguments.plot:
        plot(ratios, list(graphs), arguments.plot)


if __name__ == "__main__":
    main()
