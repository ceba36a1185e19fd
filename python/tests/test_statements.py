import datetime
import decimal

import datafusion_qdag as qdag
import duckdb
import numpy
import polars
import pyarrow
import pytest
from conftest import TRIANGLES, values


@pytest.mark.parametrize(
    "value",
    [
        None,
        True,
        -(2**63),
        2**70,
        0.1,
        float("inf"),
        "x'; DROP TABLE e; -- $2",
        b"\x00\xff",
        decimal.Decimal("-12.340"),
        datetime.date(2026, 1, 30),
        datetime.time(8, 15, 0, 5),
        datetime.datetime(1500, 1, 30, 8, 15, 0, 5),
        datetime.datetime(2026, 1, 30, 8, 15, tzinfo=datetime.timezone(datetime.timedelta(hours=2))),
        numpy.int32(7),
        numpy.bool_(False),
    ],
    ids=repr,
)
def test_a_parameter_comes_back_as_it_was(session, value):
    assert values(session.sql("SELECT $1 v", [value])) == [(value,)]


def test_parameters_are_bound_by_name_and_keep_their_types(session):
    session.sql("CREATE TABLE t (a INT, b VARCHAR, c DOUBLE)")
    session.sql("INSERT INTO t VALUES ($1, $2, $1), (2, $3, $3)", [1, "one", None])
    assert values(session.sql("SELECT * FROM t ORDER BY a LIMIT $n", {"n": 5})) == [(1, "one", 1.0), (2, None, None)]
    assert values(session.sql("SELECT a FROM t WHERE a < $x", {"x": 1.5})) == [(1,)]
    assert values(session.sql("SELECT a FROM t WHERE a IN (SELECT a FROM t WHERE a = $1)", [2**32 + 1])) == []
    moment, span = datetime.datetime(2026, 1, 1), datetime.timedelta(days=-2, microseconds=5)
    assert values(session.sql("SELECT $1 + $2", [moment, span])) == [(moment + span,)]
    with pytest.raises(qdag.PlanError, match=r"no value .* \$2"):
        session.sql("SELECT $1, $2", [1])
    with pytest.raises(qdag.PlanError, match="no such parameter"):
        session.sql("DELETE FROM t", [1])
    with pytest.raises(TypeError, match="of type set"):
        session.sql("SELECT $1", [{1}])
    assert values(session.sql("SELECT count(*) FROM t")) == [(2,)]


@pytest.mark.parametrize("quadtree", [True, False])
def test_a_written_parameter_gets_its_columns_type(session, quadtree):
    session.register("t", pyarrow.table({"a": pyarrow.array([1], "int32"), "b": [0.5]}), quadtree=quadtree)
    session.sql("INSERT INTO t VALUES ($two, $two), ($three, $half)", {"two": 2, "three": "3", "half": 0.5})
    session.sql("INSERT INTO t SELECT a + $1, $1 FROM t WHERE a = 1", [3])
    session.sql("UPDATE t SET a = a + $1, b = $1 WHERE a = $2", [7, 1])
    assert sorted(values(session.table("t"))) == [(2, 2.0), (3, 0.5), (4, 3.0), (8, 7.0)]


def test_changes_run_at_once_and_once_only(session):
    session.register("t", pyarrow.table({"a": [1, 2], "b": [3, 4]}))
    inserted = session.sql("INSERT INTO t VALUES ($1, $2)", [5, 6])
    assert values(inserted) == values(inserted) == [(1,)]
    session.sql("DELETE FROM t WHERE a = $1; UPDATE t SET b = $1 WHERE a = 2", [1])
    session.sql("PREPARE p(BIGINT) AS INSERT INTO t VALUES ($1, 0); EXECUTE p(9)")
    session.sql("CREATE TABLE u AS SELECT * FROM t WHERE a > $1", [0])
    assert sorted(values(session.table("u"))) == [(2, 1), (5, 6), (9, 0)]


def test_a_result_goes_to_each_library(session, edges, triangles):
    session.register("e", edges)
    result, count = session.sql(TRIANGLES), triangles[0][0]
    assert result.to_pandas()["n"].tolist() == result.to_polars()["n"].to_list() == [count]
    assert polars.DataFrame(result).rows() == duckdb.sql("FROM result").fetchall() == triangles
    assert "QdagJoinExec" in result.explain()
    assert "output_rows=1" in result.explain(analyze=True)
    assert session.sql("SELECT src FROM e WHERE src < 0").to_polars().shape == (0, 1)
    session.register("again", session.table("e"))
    assert session.table("again").to_arrow().num_rows == edges.num_rows


def test_a_result_streams(session):
    reader = pyarrow.RecordBatchReader.from_stream(session.sql("SELECT * FROM range(1000000000000000)"))
    assert reader.read_next_batch()["value"][1].as_py() == 1
    with pytest.raises(pyarrow.ArrowException, match="Divide by zero"):
        pyarrow.table(session.sql("SELECT 1 / value FROM range(5)"))


def test_a_result_shows_as_a_table_with_its_text_escaped(session):
    result = session.sql('SELECT $1 AS "<b>", NULL n', ["<script>\x1b[2J"])
    assert repr(result).splitlines()[1:4:2] == ["| <b>             | n    |", "| <script>\\x1b[2J | NULL |"]
    assert "<th>&lt;b&gt;</th>" in result._repr_html_()
    assert "<td>&lt;script&gt;" in result._repr_html_()
    assert repr(session.sql("SELECT * FROM range(1000000000000000)")).endswith("The first 20 rows are shown.")
    assert "physical_plan" in repr(session.sql("EXPLAIN SELECT 1"))
    assert repr(session.sql("SET qdag.mode = 'off'")) == ""


def test_names_and_values_show_without_control_characters(session):
    lines = repr(session.sql('SELECT $1 AS "n\x07"', ["\r\x7f\x9b"])).splitlines()
    assert lines[1:4:2] == [r"| n\x07      |", r"| \r\x7f\x9b |"]


def test_a_warning_shows_without_control_characters(session, tmp_path):
    path = tmp_path / "e\x9b.csv"
    path.write_text("src,dst,sent\n1,2,03/04/2026\n")
    with pytest.warns(qdag.InputWarning, match=r"e\\x9b\.csv") as caught:
        session.register("e", path)
    assert "\x9b" not in str(caught[0].message)


def test_an_error_shows_without_control_characters(session):
    session.register("t", pyarrow.table({"s": ["\x1b[2J"]}))
    with pytest.raises(qdag.ExecutionError, match=r"\\x1b\[2J") as caught:
        session.sql("SELECT s::INT FROM t").to_arrow()
    assert "\x1b" not in str(caught.value)


def test_errors_are_typed_and_name_the_cause(session):
    for query, cause in [("SELEC 1", "SELEC"), ("SELECT nope", "nope"), ("", "no statement")]:
        with pytest.raises(qdag.PlanError, match=cause):
            session.sql(query)
    with pytest.raises(qdag.ExecutionError, match="Divide by zero"):
        session.sql("SELECT 1 / value FROM range(5)").to_pandas()
    with pytest.raises(qdag.MemoryLimitError):
        qdag.connect(memory_limit="1M").sql("SELECT array_agg(value) FROM range(1000000)").to_polars()
    with pytest.raises(ValueError, match="memory_limit"):
        qdag.connect(memory_limit="lots")
    with pytest.raises(ValueError, match="threads"):
        qdag.connect(threads=0)
