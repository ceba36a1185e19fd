#!/usr/bin/env python3
"""Times reach, distances, components and PageRank in SQL, beside igraph and SciPy with their graphs built beforehand.

Needs `cargo build --release`, and `pip install igraph numpy pyarrow scipy`.
A road-like grid is added to the given graphs.
Make an R-MAT graph with `cargo bench -- rmat 20000000 FILE.parquet`.
"""

import argparse
import math
import statistics
import tempfile
import time
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path

import igraph
import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq
from numpy.typing import NDArray
from scipy import sparse
from scipy.sparse import csgraph

from command import must_run

RUNS = 3
PAGERANK_ROUNDS = 20
STEP = "FROM r JOIN e ON e.src = r.id"
Edges = NDArray[np.int64]


@dataclass
class Task:
    """A query, and two functions that return the same number. igraph solves PageRank by a method of its own."""

    sql: str
    in_scipy: Callable[[], float]
    in_igraph: Callable[[], float | None]


def grid(side: int) -> Edges:
    """Roads in both directions, of which a tenth are missing."""
    nodes = np.arange(side * side).reshape(side, side)
    across, down = [nodes[:, :-1].ravel(), nodes[:, 1:].ravel()], [nodes[:-1].ravel(), nodes[1:].ravel()]
    roads = np.hstack([across, down])
    return both_ways(roads[:, np.random.default_rng(1).random(roads.shape[1]) > 0.1])


def both_ways(edges: Edges) -> Edges:
    packed = np.unique(np.concatenate([edges[0] << 32 | edges[1], edges[1] << 32 | edges[0]]))
    return np.array([packed >> 32, packed & 0xFFFFFFFF])


def built(edges: Edges) -> tuple[sparse.csr_matrix, igraph.Graph]:
    size = int(edges.max()) + 1
    graph = igraph.Graph(n=size, directed=True)
    graph.add_edges(edges.T)
    return sparse.csr_matrix((np.ones(edges.shape[1]), tuple(edges)), shape=(size, size)), graph


def searches(edges: Edges) -> dict[str, Task]:
    matrix, graph = built(edges)
    source = int(np.bincount(edges[0]).argmax())

    def finite_sum(distances: NDArray[np.float64]) -> float:
        return float(distances[np.isfinite(distances)].sum())

    near = f"SELECT {source} id, 0 hops UNION SELECT dst, hops + 1 {STEP} WHERE hops < 1000000"
    return {
        "reach": Task(
            f"WITH RECURSIVE r AS (SELECT {source} id UNION SELECT dst {STEP}) SELECT sum(id) FROM r",
            lambda: float(csgraph.breadth_first_order(matrix, source, return_predecessors=False).sum()),
            lambda: float(sum(graph.subcomponent(source, mode="out"))),
        ),
        "distances": Task(
            f"WITH RECURSIVE r AS ({near}) SELECT sum(hops) FROM (SELECT id, min(hops) hops FROM r GROUP BY id)",
            lambda: finite_sum(csgraph.dijkstra(matrix, indices=source, unweighted=True)),
            lambda: finite_sum(np.array(graph.distances(source)[0])),
        ),
    }


def whole_graph(edges: Edges) -> dict[str, Task]:
    matrix, graph = built(edges)
    degrees = np.diff(matrix.indptr)
    isolated = int((degrees == 0).sum())

    def pagerank() -> float:
        ranks = np.ones(len(degrees))
        for _ in range(PAGERANK_ROUNDS):
            ranks = 0.15 + 0.85 * (matrix @ (ranks / np.maximum(degrees, 1)))
        return float(ranks.max())

    def pagerank_in_igraph() -> None:
        graph.pagerank()

    linked = f"SELECT src id, src other FROM e UNION SELECT dst, other {STEP}"
    ranks = (
        "SELECT id, 1e0 AS share, 0 AS step FROM d UNION ALL SELECT dst, 15e-2 + 85e-2 * sum(share / n), step + 1 "
        f"FROM r JOIN d ON d.id = r.id JOIN e ON e.src = r.id WHERE step < {PAGERANK_ROUNDS} GROUP BY dst, step"
    )
    return {
        "components": Task(
            f"WITH RECURSIVE r AS ({linked}) "
            "SELECT count(*) FROM (SELECT id, min(other) m FROM r GROUP BY id) WHERE id = m",
            lambda: float(csgraph.connected_components(matrix, connection="strong")[0] - isolated),
            lambda: float(len(graph.connected_components(mode="weak")) - isolated),
        ),
        "PageRank": Task(
            f"WITH RECURSIVE d AS (SELECT src id, count(*) n FROM e GROUP BY 1), r AS ({ranks}) "
            f"SELECT max(share) FROM r WHERE step = {PAGERANK_ROUNDS}",
            pagerank,
            pagerank_in_igraph,
        ),
    }


def timed(function: Callable[[], float | None]) -> tuple[float, float | None]:
    seconds: list[float] = []
    while len(seconds) < RUNS and sum(seconds) < 2:
        start = time.perf_counter()
        answer = function()
        seconds.append(time.perf_counter() - start)
    return statistics.median(seconds), answer


def ours(table: Path, sql: str) -> tuple[float, float]:
    run = must_run([f"CREATE EXTERNAL TABLE e STORED AS QUADTREE LOCATION '{table}'"] + [sql] * RUNS)
    return statistics.median(run.seconds[1:]), float(run.answer)


def saved(edges: Edges, folder: Path) -> Path:
    pq.write_table(pa.table({"src": edges[0], "dst": edges[1]}), folder / "e.parquet")
    must_run([f"COPY (SELECT * FROM '{folder}/e.parquet') TO '{folder}/e.qdag'"])
    return folder / "e.qdag"


def compare(name: str, tasks: dict[str, Task], table: Path) -> list[float]:
    """Prints a row for each task, and returns our times over those of the better library."""
    ratios = []
    for title, task in tasks.items():
        seconds, answer = ours(table, task.sql)
        peers = [timed(task.in_scipy), timed(task.in_igraph)]
        if any(theirs is not None and not math.isclose(theirs, answer, rel_tol=1e-9) for _, theirs in peers):
            raise SystemExit(f"{name}, {title}: the answers differ: {answer} and {peers}")
        ratios.append(seconds / min(own for own, _ in peers))
        times = " | ".join(f"{1000 * own:,.1f}" for own in [seconds, *(own for own, _ in peers)])
        print(f"| {name} | {title} | {times} | {ratios[-1]:.2f} |", flush=True)
    return ratios


def small_search(edges: Edges, table: Path) -> str:
    """Compares a scan with the search of two hops that comes nearest to a hundred vertices."""
    degrees = np.bincount(edges[0], minlength=int(edges.max()) + 1)
    walks = degrees + np.bincount(edges[0], weights=degrees[edges[1]], minlength=len(degrees))
    source = int(np.abs(walks - 100).argmin())
    near = f"SELECT {source} id, 0 hops UNION SELECT dst, hops + 1 {STEP} WHERE hops < 2"
    search, reached = ours(table, f"WITH RECURSIVE r AS ({near}) SELECT count(DISTINCT id) FROM r")
    scan, _ = ours(table, "SELECT sum(src + dst) FROM e")
    return f"a search that reaches {reached:.0f} vertices takes {1000 * search:.2f} ms, 1/{scan / search:.0f} of a scan"


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("graphs", nargs="+", type=Path, help="Parquet files with the columns src and dst, from 0")
    print("| Graph | Question | qdag, ms | SciPy, ms | igraph, ms | Ratio |\n|---|---|--:|--:|--:|--:|")
    ratios: list[float] = []
    with tempfile.TemporaryDirectory() as folder:
        for path in [None, *parser.parse_args().graphs]:
            name = path.stem if path else "grid"
            edges = np.array([pq.read_table(path)[end] for end in ("src", "dst")], np.int64) if path else grid(700)
            table = saved(edges, Path(folder))
            ratios += compare(name, searches(edges), table)
            search = small_search(edges, table)
            edges = both_ways(edges)
            ratios += compare(name, whole_graph(edges), saved(edges, Path(folder)))
    print(f"geometric mean {statistics.geometric_mean(ratios):.2f}; in {name}, {search}")


if __name__ == "__main__":
    main()
