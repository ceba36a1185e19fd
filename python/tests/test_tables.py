import functools
import gc
import http.server
import threading
import uuid

import datafusion
import datafusion_qdag as qdag
import duckdb
import pandas
import polars
import pyarrow
import pyarrow.csv
import pyarrow.parquet
import pytest
from conftest import TRIANGLES, values

FRAMES = {
    "pyarrow": lambda edges: edges,
    "reader": lambda edges: edges.to_reader(max_chunksize=777),
    "pandas": lambda edges: edges.to_pandas(),
    "pandas, shuffled": lambda edges: edges.to_pandas().sample(frac=1, random_state=1),
    "pandas, text": lambda edges: edges.to_pandas().astype(str),
    "pandas, categories": lambda edges: edges.to_pandas().astype(str).astype("category"),
    "polars": polars.from_arrow,
    "polars, categories": lambda edges: polars.from_arrow(edges).cast(polars.String).cast(polars.Categorical),
    "duckdb": duckdb.from_arrow,
    "datafusion": lambda edges: datafusion.SessionContext().from_arrow(edges),
}


def quadtrees(session):
    return values(session.sql("SELECT table_name, key_columns FROM qdag_tables()"))


@pytest.mark.parametrize("quadtree", [True, False])
@pytest.mark.parametrize("kind", FRAMES)
def test_each_kind_of_frame(session, edges, triangles, kind, quadtree):
    session.register("e", FRAMES[kind](edges), quadtree=quadtree)
    assert values(session.sql(TRIANGLES)) == triangles
    assert session.table("e").to_arrow().column_names == ["src", "dst"]
    assert len(quadtrees(session)) == quadtree


@pytest.mark.parametrize("quadtree", [True, False])
@pytest.mark.parametrize("name", ["it's.csv", "e.parquet"])
def test_paths(session, edges, triangles, tmp_path, name, quadtree):
    (pyarrow.csv.write_csv if name.endswith("csv") else pyarrow.parquet.write_table)(edges, tmp_path / name)
    session.register("E", tmp_path / name, quadtree=quadtree)
    assert values(session.sql(TRIANGLES)) == triangles
    assert len(quadtrees(session)) == quadtree


def test_keys_and_replacing(session, edges):
    session.register("e", edges.slice(0, 0))
    assert values(session.sql(TRIANGLES)) == [(0,)]
    session.register("e", edges, keys="dst")
    assert "src" not in quadtrees(session)[0][1]
    with pytest.raises(qdag.PlanError, match="nope"):
        session.register("e", edges, keys=["nope"])
    assert session.table("e").to_arrow().num_rows == edges.num_rows


def test_bad_input_names_its_cause(session, tmp_path):
    with pytest.raises(TypeError, match="not list"):
        session.register("e", [1, 2])
    with pytest.raises(qdag.ExecutionError, match="missing.csv"):
        session.register("e", tmp_path / "missing.csv")
    with pytest.raises(qdag.PlanError, match="nope"):
        session.table("nope")

    def batches():
        yield pyarrow.record_batch({"a": [1]})
        raise OSError("the disk is gone")

    with pytest.raises(qdag.ExecutionError, match="the disk is gone"):
        session.register("e", pyarrow.RecordBatchReader.from_batches(pyarrow.schema({"a": "int64"}), batches()))


@pytest.mark.filterwarnings("error")
def test_import_warnings_are_python_warnings(session, tmp_path):
    path = tmp_path / "e.csv"
    path.write_text("src,dst,sent\n1,2,03/04/2026\n")
    with pytest.warns(qdag.InputWarning, match="line 2.*date_format") as caught:
        session.register("e", path)
    assert caught[0].filename == __file__
    session.register("e", path, options={"date_format": "%d/%m/%Y", "has_header": True})
    assert values(session.sql("SELECT sent::VARCHAR FROM e")) == [("2026-04-03",)]


def test_a_stock_context_reads_our_table_after_its_session_has_gone(edges, triangles):
    session, context = qdag.connect(), datafusion.SessionContext()
    session.register("e", edges)
    context.register_table("e", session.table("e"))
    del session
    gc.collect()
    assert context.sql(TRIANGLES).to_pylist() == [{"n": triangles[0][0]}]
    assert context.sql("SELECT dst FROM e WHERE src = 5").count() == edges["src"].to_pylist().count(5)
    assert context.sql("SELECT count(*) n FROM e").to_pylist() == [{"n": edges.num_rows}]


def test_our_operator_runs_on_the_tables_of_a_stock_context(edges, triangles):
    context = datafusion.SessionContext()
    context.from_arrow(edges, "e")
    result = qdag.sql(context, TRIANGLES)
    assert values(result) == triangles
    assert "QdagJoinExec" in result.explain()
    context.sql("CREATE SCHEMA other").collect()
    context.sql('CREATE TABLE other."Few" AS VALUES (1), (2)').collect()
    query = 'WITH w AS (SELECT * FROM other."Few", range(3)) SELECT count(*) FROM w WHERE column1 = $1'
    assert values(qdag.sql(context, query, [2])) == [(3,)]
    with pytest.raises(qdag.PlanError, match="nope"):
        qdag.sql(context, "SELECT * FROM nope")
    with pytest.raises(qdag.PlanError, match="DML not supported"):
        qdag.sql(context, "INSERT INTO e VALUES (1, 2)")


def test_column_types_survive(session):
    frame = pandas.DataFrame(
        {
            "id": pandas.array([2**60 + 1, None], dtype="Int64"),
            "name": ["a", "b"],
            "sent": pandas.to_datetime(["2026-01-01", "2026-01-02"], utc=True),
            "amount": [0.5, 1.5],
            "ok": [True, False],
        }
    )
    session.register("t", frame)
    pandas.testing.assert_frame_equal(session.sql("SELECT * FROM t ORDER BY name").to_pandas(), frame)


def test_categories_are_ids_like_any_others():
    edges = [(f"n{i}", end) for i in range(100) for end in (f"n{i + 1}", f"a{i}", f"b{i}")]
    queries = [
        "WITH RECURSIVE r AS (SELECT src id FROM e WHERE src = 'n0' UNION SELECT dst FROM r JOIN e ON src = id) FROM r",
        "SELECT src FROM e UNION SELECT dst FROM e",
        "SELECT CASE WHEN dst < 'b' THEN src ELSE dst END, min(dst) FROM e GROUP BY 1",
        "SELECT a.src, count(DISTINCT b.dst) FROM e a JOIN e b ON a.dst = b.src GROUP BY 1",
    ]
    answers = []
    for dtype, quadtree in [(object, False), ("category", False), ("category", True)]:
        session = qdag.connect()
        session.register("e", pandas.DataFrame(edges, columns=["src", "dst"]).astype(dtype), quadtree=quadtree)
        answers.append([sorted(session.sql(query).to_polars().rows()) for query in queries])
    assert len(answers[0][0]) == 301
    assert answers[0] == answers[1] == answers[2]


def test_polars_frames_may_be_lazy_empty_or_of_nothing():
    session = qdag.connect()
    for frame, rows in [
        (polars.DataFrame({"src": [1], "note": [None], "notes": [[None]]}), 1),
        (polars.LazyFrame({"src": [1, 2]}), 2),
        (polars.DataFrame({"src": [], "dst": []}), 0),
        (polars.DataFrame(schema={"src": polars.Int64, "kind": polars.Categorical}), 0),
    ]:
        session.register("e", frame)
        assert session.sql("SELECT count(*) FROM e").to_polars().item() == rows
    with pytest.raises(TypeError, match="'odd'"):
        session.register("e", polars.DataFrame({"odd": [object()]}))


def test_a_uuid_is_a_parameter_for_bytes_and_for_text():
    ids = [uuid.UUID(int=number << 100) for number in range(3)]
    session = qdag.connect()
    session.register(
        "t", pyarrow.table({"id": pyarrow.array([own.bytes for own in ids], pyarrow.uuid()), "s": list(map(str, ids))})
    )
    session.sql("INSERT INTO t VALUES ($1, $1)", [ids[1]])
    query = "SELECT count(*) FROM t WHERE id = $1 AND s = $1 AND id IN ($1, $2)"
    assert session.sql(query, ids[1:]).to_polars().item() == 2


def test_a_plan_does_not_show_the_signature_of_a_url(session, tmp_path):
    (tmp_path / "e.txt").write_text("1 2\n2 3\n1 3\n")
    handler = functools.partial(http.server.SimpleHTTPRequestHandler, directory=tmp_path)
    with http.server.ThreadingHTTPServer(("127.0.0.1", 0), handler) as server:
        threading.Thread(target=server.serve_forever, daemon=True).start()
        e = f"'http://127.0.0.1:{server.server_port}/e.txt?key=secret'"
        result = session.sql(TRIANGLES.replace(" e ", f" {e} "))
        server.shutdown()
    assert values(result) == [(1,)]
    for plan in result.explain(), result.explain(analyze=True):
        assert "e.txt" in plan and "secret" not in plan
