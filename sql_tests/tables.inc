# The tables that the other files share. They are files, so that workers can read them too.

statement ok
CREATE EXTERNAL TABLE e (src BIGINT, dst BIGINT) STORED AS QUADTREE LOCATION '__SCRATCH__/e.qdag'

statement ok
INSERT INTO e VALUES (1, 2), (1, 3), (2, 3), (2, 4), (3, 4), (1, 4), (4, 5), (3, 5), (5, 5), (5, 1)

statement ok
CREATE EXTERNAL TABLE bag (src INT, dst SMALLINT) STORED AS QUADTREE LOCATION '__SCRATCH__/bag.qdag'

statement ok
INSERT INTO bag VALUES (1, 2), (1, 2), (2, 3), (2, 3), (2, 3), (3, NULL), (NULL, 4), (NULL, NULL), (7, -1)

statement ok
CREATE EXTERNAL TABLE nobody (id BIGINT) STORED AS QUADTREE LOCATION '__SCRATCH__/nobody.qdag'

statement ok
CREATE EXTERNAL TABLE person (id BIGINT, name VARCHAR, score DOUBLE) STORED AS QUADTREE LOCATION '__SCRATCH__/person.qdag'

statement ok
INSERT INTO person VALUES (1, 'ann', 0.5), (2, 'bob', 1.5), (3, 'cy', NULL), (4, 'di', 1.5), (9, NULL, 2.5)
