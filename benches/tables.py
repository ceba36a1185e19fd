#!/usr/bin/env python3
"""Small changes to a large table, opening it, and building it with little memory.

Needs `cargo build --release`. Make the graph with `cargo bench -- rmat DRAWS FILE.parquet`.
"""

import argparse
import random
import statistics
import tempfile
from pathlib import Path

from command import must_run, pattern


def small_writes(edges: int, nodes: int) -> list[str]:
    """A thousand statements that together add, delete and change about 1% of the edges."""
    rng, rows = random.Random(1), edges // 100_000
    width = max(1, rows * nodes // edges)
    statements = []
    for number in range(1000):
        start = rng.randrange(nodes)
        near = f"dst BETWEEN {start} AND {start + width}"
        values = ", ".join(f"({src}, {rng.randint(src + 1, nodes + 1000)})" for src in rng.sample(range(nodes), rows))
        kinds = [f"INSERT INTO e VALUES {values}", f"DELETE FROM e WHERE {near}"]
        statements.append([*kinds, f"UPDATE e SET dst = dst + {nodes + 2000} WHERE {near}"][number % 3])
    return statements


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("graph", type=Path, help="a Parquet file with the columns src and dst")
    parser.add_argument("--memory-limit", default="32M")
    arguments = parser.parse_args()
    source, limit = f"'{arguments.graph}'", ("--memory-limit", arguments.memory_limit)
    with tempfile.TemporaryDirectory() as folder:
        create = f"CREATE EXTERNAL TABLE e STORED AS QUADTREE LOCATION '{folder}/e.qdag'"
        copy = f"COPY (SELECT * FROM {source}) TO '{folder}/e.qdag'"
        scan = must_run([f"SELECT count(*) || ' ' || max(greatest(src, dst)) FROM {source}"], limit)
        edges, nodes = map(int, scan.answer.split())
        limited, build = must_run([copy], limit), must_run([copy]).seconds[0]
        above = (limited.peak_bytes - scan.peak_bytes) / 2**20
        print(f"{edges:,} edges. A build takes {build:.2f} s")
        print(f"In {arguments.memory_limit}: {limited.seconds[0] / build:.1f} builds, {above:.0f} MiB above a scan")

        # Each is the first statement of a process, so it pays for checking what it reads.
        for title, sql in [
            ("One-row INSERT", "INSERT INTO e VALUES ({0}, {1})"),
            ("DELETE by key", "DELETE FROM e WHERE src = {0} AND dst = {1}"),
            ("DELETE by one key column", "DELETE FROM e WHERE src = {0}"),
        ]:
            runs = [must_run([create, sql.format(nodes // 7 * turn, nodes + turn)]).seconds for turn in range(1, 6)]
            opening, seconds = (statistics.median(run[at] for run in runs) for at in (0, 1))
            print(f"{title}: 1/{build / seconds:.0f} of a build ({seconds * 1e3:.1f} ms; opening {opening * 1e3:.1f})")

        writes = small_writes(edges, nodes)
        seconds = sum(sum(must_run([create, *writes[at : at + 50]]).seconds) for at in range(0, len(writes), 50))
        changed = must_run([create, pattern("ab bc ac")])
        fresh = must_run([create, f"COPY e TO '{folder}/e.qdag'", pattern("ab bc ac")])
        if changed.answer != fresh.answer:
            raise SystemExit(f"the answers differ: {changed.answer} and {fresh.answer}")
        ratio = changed.seconds[-1] / fresh.seconds[-1]
        print(f"A thousand small writes: {seconds:.1f} s. Triangles then take {ratio:.2f} times those of a fresh build")


if __name__ == "__main__":
    main()
