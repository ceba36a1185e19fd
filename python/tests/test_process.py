"""Threads, signals, the command and the example."""

import _thread
import io
import os
import signal
import subprocess
import sys
import sysconfig
import threading
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import datafusion_qdag as qdag
import pyarrow
import pytest
from conftest import ENDLESS, TRIANGLES, values

QDAG = Path(sysconfig.get_path("scripts"), "qdag")


@pytest.fixture(autouse=True)
def ctrl_c_is_handled():
    """A shell's background job ignores SIGINT, and passes that on to the programs that it starts."""
    inherited = signal.signal(signal.SIGINT, signal.default_int_handler)
    yield
    signal.signal(signal.SIGINT, inherited)


class ImpatientTerminal(io.StringIO):
    """Presses Ctrl-C when it first sees progress."""

    def isatty(self):
        return True

    def write(self, text):
        is_first = not self.getvalue()
        written = super().write(text)
        if is_first:
            _thread.interrupt_main()
        return written


def python(code):
    return subprocess.run([sys.executable, "-c", code], capture_output=True, text=True, timeout=120)


@pytest.mark.parametrize(
    "work",
    [
        lambda session: session.sql(ENDLESS).to_arrow(),
        lambda session: pyarrow.table(session.sql(ENDLESS)),
        lambda session: session.sql(f"INSERT OVERWRITE t {ENDLESS}"),
    ],
)
def test_long_work_shows_progress_and_ctrl_c_ends_it(session, monkeypatch, work):
    session.register("t", pyarrow.table({"a": [1]}))
    monkeypatch.setattr(sys, "stderr", terminal := ImpatientTerminal())
    with pytest.raises(KeyboardInterrupt):
        try:
            work(session)
        except pyarrow.ArrowException:
            values(session.sql("SELECT 'the interrupt is raised here'"))
    assert " s: running" in terminal.getvalue()
    assert values(session.table("t")) == [(1,)]


def test_another_thread_runs_during_a_query_and_can_signal_it():
    done = python(f"""
import os, signal, threading, datafusion_qdag as qdag
result = qdag.connect(threads=1).sql({ENDLESS!r})
threading.Timer(0.3, os.kill, [os.getpid(), signal.SIGINT]).start()
try: repr(result)
except KeyboardInterrupt: print("interrupted")""")
    assert (done.returncode, done.stdout, done.stderr) == (0, "interrupted\n", "")


@pytest.mark.parametrize("statement", ["{}", "CREATE TABLE t AS {}", "DELETE FROM d WHERE a IN ({})"])
def test_ctrl_c_ends_planning_and_the_session_goes_on(statement):
    # Each CTE doubles the plan.
    ctes = "".join(f", c{at + 1} AS (SELECT x.a FROM c{at} x JOIN c{at} y USING (a))" for at in range(14))
    sql = statement.format(f"WITH c0 AS (SELECT a FROM d){ctes} SELECT * FROM c14")
    done = python(f"""
import os, signal, threading, datafusion_qdag as qdag
session = qdag.connect(threads=1)
session.sql("CREATE TABLE d AS SELECT 1 a")
threading.Timer(0.3, os.kill, [os.getpid(), signal.SIGINT]).start()
try: repr(session.sql({sql!r}))
except KeyboardInterrupt: print("interrupted")
print(session.sql("SELECT count(*) FROM d").to_arrow()[0][0])""")
    assert (done.returncode, done.stdout, done.stderr) == (0, "interrupted\n1\n", "")


def test_a_statement_that_is_too_deep_is_refused(session):
    with pytest.raises(qdag.PlanError, match="limit"):
        session.sql("SELECT " + "+".join(["1"] * 100_000))


def test_threads_share_a_session(edges, triangles):
    session = qdag.connect(threads=3, memory_limit=1 << 28)
    session.register("e", edges)
    with ThreadPoolExecutor(4) as pool:
        assert list(pool.map(lambda query: values(session.sql(query)), [TRIANGLES] * 8)) == [triangles] * 8
    setting = "SELECT value FROM information_schema.df_settings WHERE name LIKE '%.target_partitions'"
    assert values(session.sql(setting)) == [("3",)]


def test_a_table_is_never_missing_while_it_is_replaced(session):
    rows = pyarrow.table({"a": [1]})
    session.register("t", rows)
    with ThreadPoolExecutor(2) as pool:
        readers = [pool.submit(session.sql, "SELECT * FROM t;" * 3000) for _ in range(2)]
        while not all(reader.done() for reader in readers):
            session.register("t", rows, quadtree=False)
    assert [values(reader.result()) for reader in readers] == [[(1,)]] * 2


def test_more_writers_wait_than_the_runtime_has_threads(session):
    session.register("t", pyarrow.table({"a": [0]}))
    start = threading.Barrier(600)

    def write(_):
        start.wait()
        session.sql("UPDATE t SET a = a + 1")

    with ThreadPoolExecutor(start.parties) as pool:
        list(pool.map(write, range(start.parties)))
    assert values(session.table("t")) == [(600,)]


def test_a_warning_reaches_only_the_call_that_caused_it(session, tmp_path, monkeypatch):
    (tmp_path / "e.csv").write_text("src,dst\n")
    warned = []
    monkeypatch.setattr("warnings.warn", lambda text, *_, **__: warned.append((threading.get_ident(), text)))
    # The script warns in its first statement, and ends long after that.
    script = f"CREATE EXTERNAL TABLE e STORED AS QUADTREE LOCATION '{tmp_path}/e.csv';" + "SELECT 1;" * 3000
    with ThreadPoolExecutor(1) as pool:
        loader = pool.submit(threading.get_ident).result()
        loading = pool.submit(session.sql, script)
        while not loading.done():
            session.sql("SELECT 1")
    assert [(thread, "there are no rows" in text) for thread, text in warned] == [(loader, True)]


def test_no_frame_library_is_needed_until_it_is_used():
    done = python("""
import sys
sys.modules.update(dict.fromkeys(["pyarrow", "pandas", "polars", "numpy", "duckdb", "datafusion"]))
import datafusion_qdag as qdag
result = qdag.connect().sql("SELECT $1 + 1 n", [41])
print(result)
result.to_polars()""")
    assert "| 42 |" in done.stdout
    assert "to_polars() needs polars" in done.stderr


@pytest.mark.skipif(not hasattr(os, "fork"), reason="needs fork")
def test_a_forked_process_is_told_why_it_cannot_query():
    done = python("""
import os, datafusion_qdag as qdag
session = qdag.connect()
os.wait() if os.fork() else session.sql("SELECT 1")""")
    assert "'spawn'" in done.stderr


@pytest.mark.skipif(not hasattr(os, "fork"), reason="needs fork")
def test_a_forked_process_does_not_keep_the_write_lock(tmp_path):
    done = python(f"""
import _thread, fcntl, os, threading, time, datafusion_qdag as qdag
path = {str(tmp_path / "t.qdag")!r}
session = qdag.connect()
session.sql(f"COPY (SELECT 1 a) TO '{{path}}'")
session.register("t", path)
def is_locked():
    with open(path) as file:
        try: fcntl.flock(file, fcntl.LOCK_EX | fcntl.LOCK_NB)
        except BlockingIOError: return True
def fork_during_the_write():
    while not is_locked(): time.sleep(0.01)
    parent_ended, held_by_parent = os.pipe()
    if os.fork() == 0:
        os.close(held_by_parent)
        os.read(parent_ended, 1)
        os._exit(0)
    _thread.interrupt_main()
threading.Thread(target=fork_during_the_write).start()
try: session.sql("DELETE FROM t WHERE a = ({ENDLESS})")
except KeyboardInterrupt: session.sql("INSERT INTO t VALUES (2)")
print(session.sql("SELECT sum(a) n FROM t"))""")
    assert "| 3 |" in done.stdout, done.stderr


def test_the_command_is_installed_and_serves_as_a_worker(edges, triangles, tmp_path):
    failed = subprocess.run([QDAG, "--format", "csv", "-c", "SELECT 1 a; SELECT nope"], capture_output=True, text=True)
    assert (failed.returncode, failed.stdout) == (1, "a\n1\n")
    command = [QDAG, "worker", "--listen", "127.0.0.1:0", "--data-dir", tmp_path]
    with subprocess.Popen(command, stderr=subprocess.PIPE, text=True) as worker:
        try:
            session = qdag.connect(workers=[next(word for word in worker.stderr.readline().split() if "://" in word)])
            session.register("rows", edges, quadtree=False)
            session.sql(f"COPY rows TO '{tmp_path}/e.qdag'")
            session.register("e", tmp_path / "e.qdag")
            assert values(session.sql(TRIANGLES)) == triangles
        finally:
            worker.kill()
        assert "started" in worker.stderr.read()


def test_the_example_finds_rings_and_plots_them(tmp_path):
    example = Path(__file__).parent.parent / "examples/payment_rings.py"
    done = subprocess.run([sys.executable, example, tmp_path / "rings.png"], capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
    assert int(done.stdout.split()[0]) > 0
    assert (tmp_path / "rings.png").read_bytes().startswith(b"\x89PNG")
