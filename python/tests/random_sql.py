"""Small random tables, and statements that mean the same to us and to DuckDB.

These differences are by design, so nothing here depends on them:

- `/` on integers truncates here and gives a float in DuckDB, and division by zero fails here.
- Integer overflow wraps here and fails in DuckDB. Values are small.
- A cast to an integer truncates here and rounds in DuckDB. No fraction is cast to an integer.
- `avg` of a decimal is a decimal here and a float in DuckDB. `avg` takes other numbers.
- `1.5` is a float here and a decimal in DuckDB, and float sums depend on their order. Fractions are quarters.
- `DESC` puts NULLs first here and last in DuckDB. Each sort key says where they go.
- Ties are broken freely. A sort under LIMIT or `row_number` is by all columns.
- `rank()` is unsigned here, and a recursive step takes the types of its start. Both are cast to BIGINT.
- Two output columns of one name are refused here. Each has an alias of its own.
- `*` puts the shared columns of an inner NATURAL join with the table whose name sorts first. They are named.
- A column that CREATE TABLE AS fills with constants other than NULL is NOT NULL here. A table that is changed has none.
"""

import random
from dataclasses import dataclass

EDGE = {"src": "BIGINT", "dst": "BIGINT"}
SCHEMAS = {
    "e": EDGE,
    "f": {"src": "INT", "dst": "INT", "w": "INT"},
    "g": EDGE
    | {"w": "SMALLINT", "tag": "VARCHAR", "x": "DOUBLE", "amount": "DECIMAL(10, 2)"}
    | {"born": "DATE", "seen": "TIMESTAMP"},
}
COMPARISONS = ["=", "<>", "<", "<=", ">", ">="]
FORMS = {}


@dataclass
class Case:
    seed: int
    form: str
    tables: dict[str, str]  # The query for each table's rows
    quadtrees: list[str]  # The others are memory tables.
    threads: int
    batch_size: int
    sql: str
    ordered: bool
    changed: str | None  # The table that the statement changes


def form_of(seed):
    """Consecutive seeds take the forms in turn."""
    return list(FORMS)[seed % len(FORMS)]


def case(seed):
    writer = Writer(seed)
    tables = {name: writer.rows(schema) for name, schema in SCHEMAS.items()}
    share = writer.pick(0, 0.5, 1, 1)
    quadtrees = [name for name in SCHEMAS if writer.chance(share)]
    name = form_of(seed)
    sql = FORMS[name](writer)
    threads, batch_size = writer.pick(1, 2, 4), writer.pick(3, 8192)
    return Case(seed, name, tables, quadtrees, threads, batch_size, sql, writer.ordered, writer.changed)


def form(write):
    FORMS[write.__name__] = write
    return write


def select(columns, names=None):
    names = names or [f"c{index}" for index in range(len(columns))]
    return "SELECT " + ", ".join(f"{column} AS {name}" for column, name in zip(columns, names, strict=True))


class Writer:
    """Writes the parts of a statement. A scope is a list of aliases, which all have `src` and `dst`."""

    def __init__(self, seed):
        self.random = random.Random(seed)
        self.columns = {name: list(schema) for name, schema in SCHEMAS.items()}
        self.ordered = False
        self.changed = None

    def pick(self, *choices):
        return self.random.choice(choices)

    def chance(self, share):
        return self.random.random() < share

    def some(self, write, least, most):
        return [write() for _ in range(self.random.randint(least, most))]

    def maybe(self, text, share=0.5):
        return text if self.chance(share) else ""

    def number(self):
        return str(self.random.randrange(5))

    def literal(self, kind):
        n = self.random.randrange(5)
        return {
            "VARCHAR": f"'{['', 'a', 'ab', 'b', 'B'][n]}'",
            "DOUBLE": str(n * 0.75 - 1),
            "DECIMAL(10, 2)": str(n * 0.75 - 1),
            "DATE": f"'2024-03-0{n + 1}'",
            "TIMESTAMP": f"'2024-03-01 0{n}:{self.pick('00', '30')}:00'",
        }.get(kind, str(n))

    def rows(self, schema):
        nulls = self.pick(0, 0.1, 0.2, 0.3)

        def row():
            return ", ".join("NULL" if self.chance(nulls) else self.literal(kind) for kind in schema.values())

        rows = self.some(row, 4, 12)
        rows += self.some(lambda: self.pick(*rows), 0, 3)
        casts = select([f"CAST({name} AS {kind})" for name, kind in schema.items()], list(schema))
        values = ", ".join(f"({row})" for row in rows)
        return f"{casts} FROM (VALUES {values}) v({', '.join(schema)}){self.maybe(' LIMIT 0', 0.03)}"

    def alias(self, columns):
        alias = f"t{len(self.columns) - len(SCHEMAS)}"
        self.columns[alias] = list(columns)
        return alias

    def table(self, name=None):
        """A FROM item and its alias."""
        name = name or self.pick("e", *SCHEMAS)
        alias = self.alias(SCHEMAS[name])
        return f"{name} {alias}", alias

    def derived(self, depth):
        """Like `table`, for any query of two columns."""
        if depth == 0:
            return self.table()
        alias = self.alias(EDGE)
        return f"({self.edges(depth - 1)}) {alias}", alias

    def outer(self):
        """The FROM and scope around a subquery: a join, or a table that has no alias."""
        if self.chance(0.5):
            name = self.pick(*SCHEMAS)
            return name, [name]
        return self.joined(1, 2)

    def key(self, scope):
        return f"{self.pick(*scope)}.{self.pick('src', 'dst')}"

    def column(self, scope, names=("src", "dst", "w")):
        return self.pick(*(f"{alias}.{name}" for alias in scope for name in self.columns[alias] if name in names))

    def any_column(self, scope):
        return self.column(scope, SCHEMAS["g"])

    def integer(self, scope):
        a, b, n = self.column(scope), self.column(scope), self.number()
        if self.chance(0.6):
            return a
        sums = [f"({a} + {n})", f"({a} + {b})", f"({a} - {b})", f"({a} * {b})", f"({a} % 2)", f"(-{a})"]
        return self.pick(*sums, f"coalesce({a}, {n})", f"nullif({a}, {n})", f"CASE WHEN {a} > {n} THEN {b} END")

    def in_list(self, column, nulls=0.0):
        items = self.some(lambda: "NULL" if self.chance(nulls) else self.number(), 1, 5)
        return f"{column} {self.maybe('NOT ')}IN ({', '.join(items)})"

    def condition(self, scope):
        a, b, n, compare = self.integer(scope), self.integer(scope), self.number(), self.pick(*COMPARISONS)
        if self.chance(0.2):
            return (
                f"{self.maybe('NOT ', 0.3)}({self.condition(scope)} {self.pick('AND', 'OR')} {self.condition(scope)})"
            )
        if self.chance(0.2):
            column = self.any_column(scope)
            return f"{column} {compare} {self.literal(SCHEMAS['g'][column.split('.')[1]])}"
        return self.pick(
            f"{a} {compare} {n}",
            f"{a} {compare} {b}",
            f"{a} IS {self.maybe('NOT ', 0.7)}NULL",
            f"({a} IS DISTINCT FROM {b})",
            f"{a} {self.maybe('NOT ')}BETWEEN 1 AND {b}",
            self.in_list(a),
        )

    def where(self, scope, share=0.4):
        return self.maybe(f" WHERE {self.condition(scope)}", share)

    def equality(self, left, right):
        return f"{self.key(left)} = {self.key(right)}"

    def joined(self, least, most, kinds=("JOIN",), link=None, depth=0, name=None):
        """A FROM clause and its scope. Some joins close a cycle."""
        link = link or self.equality

        def item():
            return self.derived(depth) if depth and self.chance(0.7) else self.table(name)

        text, first = item()
        scope = [first]
        for _ in range(self.random.randint(least, most) - 1):
            table, alias = item()
            on = link(scope, [alias])
            on += self.maybe(f" AND {self.equality(scope, [alias])}", 0.3 if len(scope) > 1 else 0.1)
            scope.append(alias)
            text += f" {self.pick(*kinds)} {table} ON {on}{self.maybe(f' AND {self.condition(scope)}', 0.15)}"
        return text, scope

    def either(self, left, right):
        return f"({' OR '.join(self.some(lambda: self.equality(left, right), 2, 3))})"

    def band(self, left, right):
        """An inequality between two aliases of `g`."""
        a, b, less = self.pick(*left), self.pick(*right), self.pick("<", "<=")
        number, ordered = self.pick("w", "x", "amount", "dst"), self.pick("w", "x", "amount", "born", "seen")
        band = self.pick(
            f"{a}.{ordered} {self.pick('<', '<=', '>', '>=')} {b}.{ordered}",
            f"{b}.{number} BETWEEN {a}.{number} - 1 AND {a}.{number} + {self.number()}",
            f"abs({a}.{number} - {b}.{number}) {less} 2",
            f"{a}.seen {less} {b}.seen AND {b}.seen - {a}.seen {less} INTERVAL '1 hour'",
            f"{b}.born BETWEEN {a}.born AND {a}.born + INTERVAL '2 days'",
        )
        return self.maybe(f"{self.equality(left, right)} AND ") + band

    def aggregate(self, scope, functions=("count", "sum", "min", "max", "avg")):
        function = self.pick(*functions)
        others = {"sum": ("x", "amount"), "avg": ("x",)}.get(function, SCHEMAS["g"])
        argument = self.integer(scope) if self.chance(0.6) else self.column(scope, ["dst", *others])
        call = "count(*)" if self.chance(0.2) else f"{function}({self.maybe('DISTINCT ', 0.25)}{argument})"
        return call + self.maybe(f" FILTER (WHERE {self.condition(scope)})", 0.2)

    def tally(self, scope):
        """An aggregate that is an integer."""
        function = self.pick("count", "sum", "min", "max")
        return "count(*)" if self.chance(0.4) else f"{function}({self.maybe('DISTINCT ', 0.2)}{self.integer(scope)})"

    def having(self, scope):
        return f" HAVING {self.tally(scope)} {self.pick(*COMPARISONS)} {self.pick(self.number(), '10')}"

    def groups(self, scope, least=1, most=2):
        keys = self.some(lambda: self.any_column(scope) if self.chance(0.7) else self.integer(scope), least, most)
        return list(dict.fromkeys(keys))

    def order(self, names):
        names = self.random.sample(names, len(names))
        return "ORDER BY " + ", ".join(f"{n}{self.maybe(' DESC')} NULLS {self.pick('FIRST', 'LAST')}" for n in names)

    def limit(self, names):
        return f" {self.order(names)} LIMIT {self.pick(1, 2, 5, 20)}{self.maybe(' OFFSET 1', 0.2)}"

    def query(self, source, scope, where=None):
        """Lists, counts, deduplicates or groups the rows."""
        rest = f"FROM {source}{self.where(scope) if where is None else f' WHERE {where}'}"
        keys, calls = self.groups(scope), self.some(lambda: self.aggregate(scope), 1, 3)
        listing = select(self.some(lambda: self.any_column(scope), 1, 3))
        return self.pick(
            f"{listing} {rest}",
            f"{listing.replace('SELECT', 'SELECT DISTINCT')} {rest}",
            f"SELECT count(*) {rest}",
            f"{select(keys + calls)} {rest} GROUP BY {', '.join(keys)}",
        )

    def subtotals(self, source, scope, keys):
        listed = ", ".join(keys)
        subsets = [listed, *self.some(lambda: ", ".join(key for key in keys if self.chance(0.5)), 1, 2)]
        sets = self.pick(f"ROLLUP ({listed})", f"CUBE ({listed})", f"GROUPING SETS (({'), ('.join(subsets)}))")
        calls = self.some(lambda: self.aggregate(scope), 1, 2) + self.some(lambda: f"grouping({keys[0]})", 0, 1)
        return f"{select(keys + calls)} FROM {source} GROUP BY {sets}{self.maybe(self.having(scope), 0.2)}"

    def filtered(self, write):
        """A query whose WHERE is written for its scope."""
        source, scope = self.outer()
        return self.query(source, scope, write(scope))

    def correlated(self, outer):
        """A subquery's FROM and WHERE, and its scope. Its tables are often tied by columns of one name."""
        source, scope = self.joined(1, 2)
        name = self.pick("src", "dst")
        ties = [f"{alias}.{name} = {self.key(outer)}" for alias in scope if alias == scope[0] or self.chance(0.7)]
        return f"FROM {source} WHERE {' AND '.join(ties)}{self.maybe(f' AND {self.condition(scope)}', 0.3)}", scope

    def exists(self, outer):
        return f"{self.maybe('NOT ')}EXISTS (SELECT 1 {self.correlated(outer)[0]})"

    def values(self, outer=None):
        """A subquery of one column, correlated if there is an outer scope."""
        if outer:
            rest, scope = self.correlated(outer)
            return f"(SELECT {self.key(scope)} {rest})"
        source, scope = self.joined(1, 2)
        return f"(SELECT {self.integer(scope)} FROM {source}{self.where(scope, 0.7)})"

    def scalar(self, outer=None):
        if outer:
            rest, scope = self.correlated(outer)
            return f"(SELECT {self.tally(scope)} {rest})"
        source, scope = self.joined(1, 2)
        return f"(SELECT {self.tally(scope)} FROM {source}{self.where(scope)})"

    def subquery_test(self, scope):
        """A condition whose subquery decides by its rows alone."""
        return self.pick(
            self.exists(scope),
            f"{self.key(scope)} {self.maybe('NOT ')}IN {self.values()}",
            f"{self.key(scope)} IN {self.values(scope)}",
        )

    def constant(self):
        return self.pick("1 = 0", "1 = 1", "false", "true", "CAST(NULL AS BOOLEAN)", f"{self.scalar()} > 2")

    def edges(self, depth):
        """A query of the columns `src` and `dst`, over others to that depth."""
        source, scope = self.joined(1, 2, ("JOIN", "JOIN", "LEFT JOIN", "RIGHT JOIN", "FULL JOIN"), depth=depth)
        a, b, names = self.integer(scope), self.integer(scope), list(EDGE)
        rest = f"FROM {source}{self.where(scope)}"
        plain, key = f"{select([a, b], names)} {rest}", self.key(scope)
        call = self.pick("count(*)", f"max({b})", f"sum({b})", "rank()")
        window = f"CAST({call} OVER (PARTITION BY {key} {self.order([b])}) AS BIGINT)"
        return self.pick(
            lambda: plain,
            lambda: plain.replace("SELECT", "SELECT DISTINCT", 1),
            lambda: f"SELECT * FROM ({plain}) {self.alias(EDGE)}{self.limit(names)}",
            lambda: f"{select([a, self.number()], names)} {rest}",
            lambda: f"{select([key, self.tally(scope)], names)} {rest} GROUP BY {key}{self.maybe(self.having(scope))}",
            lambda: f"{select([self.tally(scope), self.tally(scope)], names)} {rest}",
            lambda: f"{select([a, window], names)} {rest}",
            lambda: f"{select([a, b], names)} FROM {source} WHERE {self.subquery_test(scope)}",
            lambda: f"{plain} {self.pick('UNION', 'UNION ALL', 'INTERSECT', 'EXCEPT')} ({self.edges(0)})",
        )()

    def combined(self, *operators):
        width = self.pick(1, 2)

        def side():
            source, scope = self.joined(1, 2)
            return f"{select([self.key(scope) for _ in range(width)])} FROM {source}{self.where(scope)}"

        text = side()
        for right in self.some(side, 1, 2):
            text = f"({text}) {self.pick(*operators)} ({right})"
        return text if self.chance(0.7) else f"SELECT c0, count(*) FROM ({text}) s GROUP BY c0"

    def change_filter(self):
        """Picks the table to change, and returns a WHERE for it."""
        self.changed = self.pick(*SCHEMAS)
        scope = [self.changed]
        compared = f"{self.key(scope)} {self.pick(*COMPARISONS)} {self.scalar(self.pick(None, scope))}"
        test = self.pick(self.condition(scope), self.subquery_test(scope), self.constant(), compared)
        more = f" {self.pick('AND', 'OR')} {self.pick(self.condition(scope), self.exists(scope))}"
        if "NOT IN (SELECT" in test:  # Under OR, it is the form `in_as_a_value`.
            more = f" AND {self.condition(scope)}"
        return self.maybe(f" WHERE {test}{self.maybe(more, 0.4)}", 0.95)


# What the operator takes over


@form
def joins(w):
    return w.query(*w.joined(2, 4))


@form
def cycles(w):
    tables, scope = zip(*w.some(w.table, 3, 4), strict=True)
    ring = [f"{a}.dst = {b}.src" for a, b in zip(scope, scope[1:] + scope[:1], strict=True)]
    return w.query(", ".join(tables), scope, " AND ".join(ring + w.some(lambda: w.condition(scope), 0, 1)))


@form
def joins_on_other_types(w):
    def link(left, right):
        name = w.pick("tag", "x", "amount", "born", "seen")
        return f"{w.pick(*left)}.{name} = {right[0]}.{name}"

    return w.query(*w.joined(2, 3, link=link, name="g"))


@form
def bands(w):
    return w.query(*w.joined(2, 3, link=w.band, name="g"))


@form
def or_joins(w):
    return w.query(*w.joined(2, 3, link=w.either))


@form
def outer_joins(w):
    return w.query(*w.joined(2, 3, ("LEFT JOIN", "LEFT JOIN", "RIGHT JOIN", "FULL JOIN", "JOIN")))


@form
def subqueries(w):
    return w.filtered(lambda scope: " AND ".join(w.some(lambda: w.subquery_test(scope), 1, 2)))


@form
def subqueries_under_or(w):
    def test(scope):
        first = w.pick(w.exists(scope), f"{w.key(scope)} IN {w.values()}")
        return f"{first} OR {w.pick(w.exists(scope), w.condition(scope))}"

    return w.filtered(test)


@form
def bands_and_or_in_exists(w):
    source, scope = w.joined(1, 2, name="g")
    table, alias = w.table("g")
    link = w.pick(w.band, w.either)(scope, [alias])
    return w.query(source, scope, f"{w.maybe('NOT ')}EXISTS (SELECT 1 FROM {table} WHERE {link})")


@form
def sets(w):
    return w.combined("UNION", "UNION ALL", "INTERSECT", "EXCEPT")


@form
def aggregates(w):
    source, scope = w.joined(2, 3)
    keys, calls = w.groups(scope, 0), w.some(lambda: w.aggregate(scope), 1, 4)
    groups = f" GROUP BY {', '.join(keys)}" if keys else ""
    return f"{select(keys + calls)} FROM {source}{w.where(scope)}{groups}{w.maybe(w.having(scope))}"


@form
def top_groups(w):
    source, scope = w.joined(2, 3, ("JOIN", "JOIN", "LEFT JOIN"))
    a, b = w.key(scope[:1]), w.key(scope[1:])
    groups = f"{select([a, b, w.tally(scope)])} FROM {source} GROUP BY {a}, {b}{w.maybe(w.having(scope), 0.2)}"
    order = f"{w.order(['c2'])}, c1 NULLS LAST"
    if w.chance(0.5):
        w.ordered = True
        return f"{groups} {order}, c0 NULLS LAST LIMIT {w.pick(1, 2, 5)}"
    ranked = f"SELECT *, row_number() OVER (PARTITION BY c0 {order}) AS place FROM ({groups}) s"
    return f"SELECT * FROM ({ranked}) r WHERE place <= {w.pick(1, 2)}"


@form
def common_tables(w):
    a, b = w.alias(EDGE), w.alias(EDGE)
    source = f"c {a} {w.pick('JOIN', 'LEFT JOIN')} c {b} ON {w.pick(w.equality, w.either)([a], [b])}"
    return f"WITH c AS ({w.edges(0)}) {w.query(source, [a, b])}"


@form
def recursion(w):
    (first, a), (table, b) = w.table(), w.table()
    start = f"SELECT CAST({a}.src AS BIGINT) AS src, CAST({a}.dst AS BIGINT) AS dst, 0 AS hops FROM {first}"
    union, hops = w.pick(("UNION", "0"), ("UNION", "r.hops + 1"), ("UNION ALL", "r.hops + 1"))
    test = w.maybe(f" AND {w.pick(w.condition([b]), w.exists([b]))}")
    step = f"SELECT r.src, {b}.dst, {hops} FROM r JOIN {table} ON r.dst = {b}.src WHERE r.hops < 3{test}"
    w.columns["r"] = list(EDGE)
    return f"WITH RECURSIVE r AS ({start}{w.where([a])} {union} {step}) {w.query('r', ['r'])}"


@form
def nested(w):
    if w.chance(0.5):
        return w.query(*w.joined(1, 2, ("JOIN", "LEFT JOIN"), depth=2))
    w.ordered = True
    return f"SELECT * FROM ({w.edges(1)}) s{w.limit(list(EDGE))}"


# What stock DataFusion answers wrongly


@form
def delete(w):
    where = w.change_filter()
    return f"DELETE FROM {w.changed}{where}"


@form
def update(w):
    where = w.change_filter()
    names = w.pick(["src"], ["dst"], ["src", "dst"])
    values = (f"{name} = {w.pick(w.integer([w.changed]), w.number(), 'NULL')}" for name in names)
    return f"UPDATE {w.changed} SET {', '.join(values)}{where}"


@form
def correlated_scalars(w):
    source, scope = w.outer()
    if w.chance(0.5):
        return f"{select([w.key(scope), *w.some(lambda: w.scalar(scope), 1, 2)])} FROM {source}"
    return w.query(source, scope, f"{w.key(scope)} {w.pick(*COMPARISONS)} {w.scalar(w.pick(scope, scope, None))}")


@form
def correlated_having(w):
    source, outer = w.outer()
    rest, scope = w.correlated(outer)
    subquery = f"(SELECT {w.tally(scope)} {rest}{w.maybe(w.having(scope), 0.7)})"
    return w.pick(
        f"{select([w.key(outer), subquery])} FROM {source}",
        w.query(source, outer, f"{w.maybe('NOT ')}EXISTS {subquery}"),
        w.query(source, outer, f"{w.key(outer)} IN {subquery}"),
    )


@form
def correlated_at_depth(w):
    def test(outer):
        (table, a), (other, b) = w.table(), w.table()
        rows = f"FROM {table} WHERE {w.equality([a], outer)}"
        ranked = f"SELECT row_number() OVER (ORDER BY {a}.dst) AS place {rows}"
        matched = f"{other} LEFT JOIN (SELECT {a}.dst {rows}) s ON s.dst = {b}.src"
        subquery = w.pick(
            f"SELECT 1 {rows} LIMIT 1 OFFSET {w.pick(0, 1, 2)}",
            f"SELECT 1 FROM ({ranked}) s WHERE place = 2",
            f"SELECT 1 FROM {matched} WHERE s.dst IS NULL",
            f"SELECT {b}.src FROM {other} {w.pick('EXCEPT', 'INTERSECT')} SELECT {a}.dst {rows}",
        )
        return f"{w.maybe('NOT ')}EXISTS ({subquery})"

    return w.filtered(test)


@form
def null_safe_joins(w):
    links = w.random.sample(["{} = {}", "({} IS NOT DISTINCT FROM {})", w.pick("true", "{} = {}")], 3)
    source, first = w.table()
    scope = [first]
    for link in links:
        table, alias = w.table()
        source += f" {w.maybe('LEFT ', 0.1)}JOIN {table} ON {link.format(w.key(scope), w.key([alias]))}"
        scope.append(alias)
    return w.query(source, scope)


@form
def correlated_not_in(w):
    return w.filtered(lambda scope: f"{w.key(scope)} NOT IN {w.values(scope)}")


@form
def expression_not_in(w):
    def test(scope):
        operand = w.pick(w.number(), w.integer(scope), f"nullif(coalesce({w.key(scope)}, 0), 1)")
        return f"{operand} NOT IN {w.values()}"

    return w.filtered(test)


@form
def in_as_a_value(w):
    def test(scope):
        member = f"({w.key(scope)} {w.maybe('NOT ')}IN {w.values(w.pick(None, None, scope))})"
        return w.pick(
            f"{member} OR {w.condition(scope)}",
            f"NOT ({member} {w.pick('AND', 'OR')} {w.condition(scope)})",
            f"{member} IS {w.pick('NULL', 'NOT NULL', 'FALSE', 'NOT TRUE')}",
            f"CASE WHEN {member} THEN 1 WHEN NOT {member} THEN 2 ELSE 3 END = {w.pick(1, 2, 3)}",
        )

    return w.filtered(test)


@form
def any_and_all(w):
    name = w.pick(*SCHEMAS)
    table, alias = w.pick((name, name), w.table())
    subquery = f"(SELECT {w.key([alias])} FROM {table}{w.where([alias])})"
    return w.query(name, [name], f"{w.key([name])} {w.pick(*COMPARISONS)} {w.pick('ANY', 'ALL')} {subquery}")


@form
def in_lists(w):
    source, scope = w.outer()
    key = w.key(scope)
    test = f"({w.in_list(key, 0.2)} {w.pick('AND', 'AND', 'OR')} {w.in_list(key, 0.2)})"
    return w.pick(f"{select([key, test])} FROM {source}", w.query(source, scope, w.maybe("NOT ", 0.3) + test))


@form
def narrowing_casts(w):
    cast = w.pick("CAST(g.amount AS DECIMAL(10, 0))", "TRY_CAST(g.dst * 50 AS TINYINT)")
    return w.query("g", ["g"], f"{cast} {w.pick(*COMPARISONS)} {w.pick(0, 1, 100)}")


@form
def grouping_sets(w):
    source, scope = w.joined(1, 2)
    return w.subtotals(f"{source}{w.where(scope)}", scope, w.groups(scope, 1, 3))


@form
def constant_grouping_sets(w):
    source, scope = w.joined(2, 2)
    key, other = w.key(scope[:1]), w.key(scope[1:])
    if w.chance(0.3):
        return w.subtotals(f"{source} WHERE {key} = {w.number()}", scope, [key, other])
    constant = w.pick(f"CASE WHEN false THEN {key} ELSE 1 END", f"coalesce(7, {key})", f"({key} > 1 AND false)")
    return w.subtotals(source, scope, w.random.sample([constant, other], 2))


@form
def filtered_totals(w):
    def total(label):
        source, scope = w.joined(1, 2)
        return f"{select([label, w.tally(scope)])} FROM {source}{w.maybe(f' GROUP BY ROLLUP ({w.key(scope)})', 0.3)}"

    test = w.pick("c0 = 1", f"c1 {w.pick(*COMPARISONS)} {w.number()}", w.constant())
    return f"SELECT * FROM ({total(1)}{w.maybe(f' UNION ALL {total(2)}')}) s WHERE {test}"


@form
def bags(w):
    return w.combined("EXCEPT ALL", "INTERSECT ALL")


@form
def using(w):
    left, right = w.random.sample(list(SCHEMAS), 2)
    kind, name = w.pick("JOIN", "LEFT JOIN", "RIGHT JOIN", "FULL JOIN"), w.pick("src", "dst")
    return w.pick(
        f"SELECT {name} FROM {left} {kind} {right} USING ({name})",
        f"SELECT {'src, dst' if kind == 'JOIN' else '*'} FROM {left} NATURAL {kind} {right}",
    )


@form
def unmatched_rows(w):
    (left, a), (right, b) = w.table(), w.table()
    name = w.pick("src", "dst")
    source = f"{right} RIGHT JOIN {left}" if w.chance(0.7) else f"{left} LEFT JOIN {right}"
    test = w.pick(f"{b}.{name} IS NULL", f"({b}.{name} IS DISTINCT FROM {a}.{name})")
    on = f"{a}.{name} = {b}.{name}{w.pick('', ' + 2', ' - 2')}"
    return f"SELECT {a}.{name} FROM {source} ON {on} WHERE {w.key([a])} < {w.pick(3, 4)} AND {test}"


@form
def sorted_outer_joins(w):
    (left, a), (right, b) = w.table(), w.table()
    fixed = f"SELECT {b}.src, {w.pick(f'{b}.dst', '1')} AS dst FROM {right} WHERE {b}.dst = {w.number()}"
    source = f"{left} {w.pick('LEFT', 'FULL')} JOIN ({fixed}) s ON s.src = {w.key([a])}"
    w.ordered = True
    return f"{select(['s.dst', w.key([a])])} FROM {source}{w.limit(['c0', 'c1'])}"


@form
def unnested_groups(w):
    name = w.pick(*SCHEMAS)
    groups = f"SELECT src FROM {name}{w.where([name])} GROUP BY src"
    return f"SELECT {w.maybe('DISTINCT ', 0.7)}src FROM (SELECT src, unnest([1, 2]) AS n FROM ({groups}) a) b"


@form
def from_alone(w):
    name = w.pick(*SCHEMAS)
    return w.pick(f"FROM {name}", f"SELECT count(*) FROM (FROM {name} UNION FROM {name}) s")
