#!/usr/bin/env python3
"""Times a triangle count on one and on two single-threaded workers, and shows the balance of 64 tasks.

Needs `cargo build --release --features distributed`. The workers run on loopback.
"""

import argparse
import re
import statistics
import subprocess
import tempfile
from pathlib import Path

from command import QDAG, pattern, run_qdag


def count_on(workers: int, tasks: int, folder: Path) -> tuple[float, str, list[int]]:
    """The seconds, the answer, and the row steps of each task."""
    command = [QDAG, "worker", "--listen", "127.0.0.1:0", "--threads", "1", "--data-dir", str(folder)]
    processes = [subprocess.Popen(command, stderr=subprocess.PIPE, text=True) for _ in range(workers)]
    try:
        urls = [process.stderr.readline().split()[-1] for process in processes if process.stderr]
        # The first query has the workers open the file.
        statements = ["SELECT count(*) FROM e WHERE src = 1", f"SET distributed.max_tasks_per_stage = {tasks}"]
        options = ("--workers", ",".join(urls), "--table", f"e={folder}/e.qdag")
        run = run_qdag([*statements, pattern("ab bc ac")], options)
    finally:
        for process in processes:
            process.kill()
    if run is None:
        raise SystemExit("out of time or memory")
    logs = "".join(process.communicate()[1] for process in processes)
    return run.seconds[-1], run.answer, [int(steps) for steps in re.findall(r" ([1-9]\d*) row steps", logs)]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("graph", type=Path, help="a Parquet file with the columns src and dst")
    graph = parser.parse_args().graph
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        run_qdag([f"COPY (SELECT * FROM '{graph}') TO '{folder}/e.qdag'"])
        one, two, many = count_on(1, 2, folder), count_on(2, 2, folder), count_on(2, 64, folder)
    if not one[1] == two[1] == many[1]:
        raise SystemExit("the answers differ")
    print(f"one worker {one[0]:.2f} s, two {two[0]:.2f} s: {one[0] / two[0]:.2f} times as fast")
    mean = statistics.mean(many[2])
    print(f"{len(many[2])} tasks on two workers {many[0]:.2f} s; their steps against the mean:", end=" ")
    print(f"least {min(many[2]) / mean:.2f}, most {max(many[2]) / mean:.2f}")


if __name__ == "__main__":
    main()
