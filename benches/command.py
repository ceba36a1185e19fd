"""Running the qdag command from the benchmark scripts."""

import os
import re
import subprocess
import tempfile
import threading
from dataclasses import dataclass
from pathlib import Path

QDAG = os.environ.get("QDAG", str(Path(__file__).resolve().parent.parent / "target/release/qdag"))


@dataclass
class Run:
    """The seconds of each statement that finished, the last line printed, and the peak memory."""

    seconds: list[float]
    answer: str
    peak_bytes: int


def run_qdag(statements: list[str], options: tuple[str, ...] = (), timeout: float = 3600) -> Run | None:
    """Returns None if the run was out of time or memory."""
    command = [QDAG, "--format", "csv", "--timing", *options, "-c", ";\n".join(statements)]
    with tempfile.TemporaryFile("w+") as output, tempfile.TemporaryFile("w+") as log:
        process = subprocess.Popen(command, stdout=output, stderr=log)
        alarm = threading.Timer(timeout, process.kill)
        alarm.start()
        _, status, usage = os.wait4(process.pid, 0)
        alarm.cancel()
        output.seek(0)
        log.seek(0)
        messages = log.read()
        if os.WIFSIGNALED(status) or "Resources exhausted" in messages:
            return None
        if status:
            raise SystemExit(messages)
        seconds = [float(text) for text in re.findall(r"^Elapsed (\S+) s$", messages, re.MULTILINE)]
        return Run(seconds, output.read().strip().rpartition("\n")[2], usage.ru_maxrss * 1024)


def must_run(statements: list[str], options: tuple[str, ...] = ()) -> Run:
    run = run_qdag(statements, options)
    if run is None:
        raise SystemExit(f"out of time or memory: {statements}")
    return run


def pattern(edges: str, select: str = "count(*)", condition: str = "") -> str:
    """The query for edges such as 'ab bc ac' in the table e. {a} stands for the node a.

    An edge written 'knows:ab' is in that table. Each edge is joined to those before it.
    """
    nodes: dict[str, str] = {}
    joins = []
    for number, edge in enumerate(edges.split()):
        table, _, ends = edge.rpartition(":")
        columns = {node: f"t{number}.{end}" for node, end in zip(ends, ("src", "dst"), strict=True)}
        links = " AND ".join(f"{nodes[node]} = {column}" for node, column in columns.items() if node in nodes)
        joins.append(f"{table or 'e'} t{number}" + (f" ON {links}" if links else ""))
        nodes = columns | nodes
    return f"SELECT {select} FROM {' JOIN '.join(joins)} {condition}".format(**nodes)
