import datafusion_qdag as qdag
import duckdb
import pytest

TRIANGLES = "SELECT count(*) n FROM e a JOIN e b ON a.dst = b.src JOIN e c ON c.src = a.src AND c.dst = b.dst"
ENDLESS = "SELECT sum(value % 7) FROM range(1000000000000000)"
EDGES = "SELECT DISTINCT (hash(i) % 900)::BIGINT src, (hash(i, 1) % 900)::BIGINT dst FROM range(30000) t(i)"


def values(result):
    return [tuple(row.values()) for row in result.to_arrow().to_pylist()]


@pytest.fixture
def session():
    return qdag.connect()


@pytest.fixture(scope="session")
def edges():
    return duckdb.sql(EDGES).to_arrow_table()


@pytest.fixture(scope="session")
def triangles():
    """The rows of TRIANGLES, by DuckDB."""
    rows = duckdb.sql(f"WITH e AS ({EDGES}) {TRIANGLES}").fetchall()
    assert rows[0][0] > 1000
    return rows
