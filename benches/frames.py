#!/usr/bin/env python3
"""Times the way from a pandas frame of edges to each vertex's number of triangles, in four libraries.

Needs this package, and `pip install pandas pyarrow duckdb networkx igraph`. Loading is on the clock.
"""

import argparse
import statistics
import time
from collections.abc import Callable
from pathlib import Path

import datafusion_qdag as qdag
import duckdb
import igraph
import networkx
import pandas

# Each triangle is found once for each of its corners.
PER_VERTEX = """
    SELECT a.src AS vertex, count(*) AS triangles
    FROM (SELECT src, dst FROM e UNION ALL SELECT dst, src FROM e) a
    JOIN e b ON b.src = a.dst
    JOIN (SELECT src, dst FROM e UNION ALL SELECT dst, src FROM e) c ON c.src = a.src AND c.dst = b.dst
    GROUP BY 1"""


def with_qdag(edges: pandas.DataFrame) -> pandas.Series:
    session = qdag.connect()
    session.register("e", edges)
    return session.sql(PER_VERTEX).to_pandas().set_index("vertex")["triangles"]


def with_duckdb(edges: pandas.DataFrame) -> pandas.Series:
    database = duckdb.connect()
    database.execute("SET enable_progress_bar = false")
    database.register("e", edges)
    return database.sql(PER_VERTEX).df().set_index("vertex")["triangles"]


def with_networkx(edges: pandas.DataFrame) -> pandas.Series:
    return pandas.Series(networkx.triangles(networkx.from_pandas_edgelist(edges, "src", "dst")))


def with_igraph(edges: pandas.DataFrame) -> pandas.Series:
    graph = igraph.Graph(edges=edges.to_numpy())
    degree = pandas.Series(graph.degree())
    return (pandas.Series(graph.transitivity_local_undirected(mode="zero")) * degree * (degree - 1) / 2).round()


def measure(count: Callable[[pandas.DataFrame], pandas.Series], edges: pandas.DataFrame) -> tuple[float, object]:
    """The median seconds of five runs, or of one that takes over a second, and the counts."""
    seconds: list[float] = []
    while len(seconds) < 5 and max(seconds, default=0) < 1:
        start = time.perf_counter()
        counts = count(edges)
        seconds.append(time.perf_counter() - start)
    return statistics.median(seconds), counts[counts > 0].astype("int64").to_dict()


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("edge_lists", nargs="+", type=Path)
    print("| Graph | Edges | qdag | DuckDB | igraph | networkx |\n|---|--:|--:|--:|--:|--:|")
    for path in parser.parse_args().edge_lists:
        session = qdag.connect()
        session.register("f", path)
        simple = "SELECT DISTINCT least(src, dst) src, greatest(src, dst) dst FROM f WHERE src <> dst"
        edges = session.sql(simple).to_pandas()
        runs = [measure(count, edges) for count in (with_qdag, with_duckdb, with_igraph, with_networkx)]
        if any(counts != runs[0][1] for _, counts in runs):
            raise SystemExit(f"the counts differ on {path}")
        cells = " | ".join(f"{seconds * 1e3:,.0f}" for seconds, _ in runs)
        print(f"| {path.name.partition('.')[0]} | {len(edges):,} | {cells} |", flush=True)


if __name__ == "__main__":
    main()
