#!/usr/bin/env python3
"""Loads, saves and reopens large graphs, and counts their triangles with and without a memory limit.

Needs `cargo build --release`. Make the graphs with `cargo bench -- rmat DRAWS FILE.parquet`.
"""

import argparse
import tempfile
from pathlib import Path

from command import must_run, pattern


def measure(graph: Path, saved: Path, limit: str) -> list[str]:
    create = "CREATE EXTERNAL TABLE e STORED AS QUADTREE LOCATION '{}'"
    load = must_run([create.format(graph), "SELECT count(*) FROM e"])
    save = must_run([f"COPY (SELECT * FROM '{graph}') TO '{saved}' STORED AS QUADTREE"])
    count = [create.format(saved), pattern("ab bc ac")]
    free, limited = must_run(count), must_run(count, ("--memory-limit", limit))
    if free.answer != limited.answer:
        raise SystemExit(f"the answers differ: {free.answer} and {limited.answer}")
    edges, paths = int(load.answer), int(must_run([create.format(saved), pattern("ab bc")]).answer)
    seconds = [load.seconds[0], save.seconds[0], *free.seconds, limited.seconds[1]]
    peaks = [run.peak_bytes for run in (load, free, limited)]
    sizes = [f"{edges:,}", f"{int(free.answer):,}", f"{paths:,}", f"{saved.stat().st_size * 8 / edges:.1f}"]
    return sizes + [f"{value:.2f}" for value in seconds] + [f"{peak / 2**20:,.0f}" for peak in peaks]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("graphs", nargs="+", type=Path, help="Parquet files with the columns src and dst")
    parser.add_argument("--memory-limit", default="512M")
    arguments = parser.parse_args()
    titles = ["Edges", "Triangles", "Paths of two", "Bits an edge", "Load, s", "COPY, s", "Reopen, s", "Count, s"]
    titles += ["Limited, s", "Load, MiB", "Count, MiB", "Limited, MiB"]
    print("|", " | ".join(titles), "|\n" + "|--:" * len(titles) + "|")
    with tempfile.TemporaryDirectory() as folder:
        for graph in arguments.graphs:
            print("|", " | ".join(measure(graph, Path(folder) / "e.qdag", arguments.memory_limit)), "|", flush=True)


if __name__ == "__main__":
    main()
