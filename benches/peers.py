#!/usr/bin/env python3
"""Times graph patterns in qdag, DuckDB and stock DataFusion, and checks that the answers agree.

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

QUERIES = {
    "triangles": pattern("ab bc ac"),
    "triangle rows": pattern("ab bc ac", "sum(({a} + {b} * {c}) % 100)"),
    "4-cycles": pattern("ab bc cd ad"),
    "4-cliques": pattern("ab bc ac cd bd ad"),
    "open wedges": pattern("ab bc", condition="WHERE NOT EXISTS (SELECT 1 FROM e WHERE src = {a} AND dst = {c})"),
    "3-paths": pattern("ab bc cd"),
}
UNIFORM = "SELECT hash(2 * i) % 262144 AS src, hash(2 * i + 1) % 262144 AS dst FROM range(1048576) t(i)"
RUNS = 5

# The seconds and the answer. Without an answer, the seconds are a lower bound.
Timing = tuple[float, str | None]


def save_graph(source: Path | None, target: Path) -> None:
    """Writes each undirected edge once, from the lesser node to the greater."""
    edges = f"({UNIFORM})"
    if source:
        run_qdag([f"COPY f TO '{target}.raw.parquet'"], ("--table", f"f={source}"))
        edges = f"'{target}.raw.parquet'"
    ends = "least(src, dst)::BIGINT AS src, greatest(src, dst)::BIGINT AS dst"
    duckdb.connect().execute(f"COPY (SELECT DISTINCT {ends} FROM {edges} WHERE src <> dst ORDER BY ALL) TO '{target}'")


def time_duckdb(graph: Path, sql: str, cap: float) -> Timing:
    database = duckdb.connect(config={"memory_limit": "12GB", "temp_directory": ""})
    database.execute(f"SET enable_progress_bar = false; CREATE TABLE e AS FROM '{graph}'")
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
    run = run_qdag([*setup, sql], timeout=cap + 0.5)
    if run and run.seconds[-1] < 1:
        run = run_qdag(setup + [sql] * RUNS)
    return (statistics.median(run.seconds[len(setup) :]), run.answer) if run else (cap, None)


def plot(ratios: dict[str, dict[str, float]], path: Path) -> None:
    from matplotlib import pyplot

    figure, axes = pyplot.subplots(figsize=(8, 3.2), layout="constrained")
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
            graph = Path(folder) / f"{name}.parquet"
            save_graph(source, graph)
            plain = f"CREATE TABLE e AS SELECT * FROM '{graph}'"
            quadtree = f"CREATE EXTERNAL TABLE e STORED AS QUADTREE LOCATION '{graph}'"
            setups = [[plain, "SET qdag.mode = 'off'"], [plain], [quadtree]]
            for query, sql in QUERIES.items():
                timings = [time_duckdb(graph, sql, arguments.cap)]
                timings += [time_command(setup, sql, arguments.cap) for setup in setups]
                if len({answer for _, answer in timings if answer is not None}) > 1:
                    raise SystemExit(f"the answers differ: {name}, {query}: {timings}")
                ratio = min(timings[0][0], timings[1][0]) / timings[3][0]
                ratios.setdefault(name, {})[query] = ratio
                cells = [f"{'>' if answer is None else ''}{seconds * 1e3:,.1f}" for seconds, answer in timings]
                print("|", " | ".join([name, query, *cells, f"{ratio:.1f}"]), "|", flush=True)
    everything = [ratio for by_query in ratios.values() for ratio in by_query.values()]
    print(f"\nGeometric mean {statistics.geometric_mean(everything):.1f}, least {min(everything):.1f}")
    if arguments.plot:
        plot(ratios, arguments.plot)


if __name__ == "__main__":
    main()
