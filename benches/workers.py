#!/usr/bin/env python3
"""Times a triangle count on one and on two single-threaded workers, and shows the balance of 64 tasks.

Needs `cargo build --release --features distributed`. The workers run on loopback.
"""

import argparse
import re
import statistics
import subprocess
import tempfile
from dataclasses import dataclass
from pathlib import Path

from command import QDAG, pattern, run_qdag

ROUNDS = 5


@dataclass
class Count:
    """The seconds to plan the query and to plan and run it, its answer, and the row steps of each task."""

    planning: float
    seconds: float
    answer: str
    steps: list[int]


def count_on(workers: int, tasks: int, folder: Path) -> Count:
    command = [QDAG, "worker", "--listen", "127.0.0.1:0", "--threads", "1", "--data-dir", str(folder)]
    processes = [subprocess.Popen(command, stderr=subprocess.PIPE, text=True) for _ in range(workers)]
    try:
        urls = [process.stderr.readline().split()[-1] for process in processes if process.stderr]
        # The first query has the workers open the file.
        statements = ["SELECT count(*) FROM e WHERE src = 1", f"SET distributed.max_tasks_per_stage = {tasks}"]
        options = ("--workers", ",".join(urls), "--table", f"e={folder}/e.qdag")
        run = run_qdag([*statements, "EXPLAIN " + pattern("ab bc ac"), pattern("ab bc ac")], options)
    finally:
        for process in processes:
            process.kill()
    if run is None:
        raise SystemExit("out of time or memory")
    logs = "".join(process.communicate()[1] for process in processes)
    steps = [int(steps) for steps in re.findall(r" ([1-9]\d*) row steps", logs)]
    return Count(run.seconds[-2], run.seconds[-1], run.answer, steps)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("graph", type=Path, help="a Parquet file with the columns src and dst")
    graph = parser.parse_args().graph
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        run_qdag([f"COPY (SELECT * FROM '{graph}') TO '{folder}/e.qdag'"])
        rounds = [(count_on(1, 2, folder), count_on(2, 2, folder)) for _ in range(ROUNDS)]
        many = count_on(2, 64, folder)
    if any(count.answer != many.answer for pair in rounds for count in pair):
        raise SystemExit("the answers differ")
    for one, two in rounds:
        print(f"one worker {one.seconds:.2f} s, two {two.seconds:.2f} s")
    print(f"median {statistics.median(one.seconds / two.seconds for one, two in rounds):.2f} times as fast")
    mean = statistics.mean(many.steps)
    print(f"{len(many.steps)} tasks on two workers {many.seconds:.2f} s, of which planning {many.planning:.2f} s")
    print(f"their steps against the mean: least {min(many.steps) / mean:.2f}, most {max(many.steps) / mean:.2f}")


if __name__ == "__main__":
    main()
