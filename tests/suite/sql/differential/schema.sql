-- Every relation has the integer columns id, x and y, with values from one small range. So a join on
-- the wrong columns finds rows, and a name that is resolved in the wrong scope finds a column.
CREATE TYPE mood AS ENUM ('m1', 'm2', 'm3', 'm4', 'm5', 'm6', 'm7', 'm8', 'm9', 'm10', 'm11', 'm12',
  'm13', 'm14', 'm15', 'm16', 'm17', 'm18');
CREATE EXTENSION citext;
CREATE DOMAIN number AS int;
CREATE FUNCTION pick(seed int, salt text) RETURNS int IMMUTABLE
  RETURN nullif(get_byte(sha256((seed || salt)::bytea), 0) % 17, 0);

CREATE TABLE a (id int PRIMARY KEY, x int, y smallint, t text, d date, e citext);
CREATE TABLE b (id bigint PRIMARY KEY, x int, y int, ch char(5), n numeric(6, 2));
CREATE TABLE c (id int PRIMARY KEY, x number, y int, v varchar(5), u uuid UNIQUE, f boolean);
CREATE TABLE p (x int, y int, id int, m mood, z timestamptz, PRIMARY KEY (x, y));
CREATE TABLE w (id int PRIMARY KEY, x int, y int, t text);
CREATE TABLE uncached (id int PRIMARY KEY, x int, y int);

-- Equal values of e are spelled alike, since DISTINCT may show any of them.
INSERT INTO a
SELECT i, pick(i, 'ax'), pick(i, 'ay'), 'k' || pick(i, 'at'), date '2024-02-26' + pick(i, 'ad'),
  (ARRAY['k', 'K'])[1 + i % 8 % 2] || i % 8
FROM generate_series(1, 16) i;
INSERT INTO b
SELECT i, pick(i, 'bx'), pick(i, 'by'), 'k' || pick(i, 'bc'), pick(i, 'bn') / 2.0
FROM generate_series(1, 28) i;
INSERT INTO c
SELECT i, pick(i, 'cx'), pick(i, 'cy'), 'k' || pick(i, 'cv') || repeat(' ', i % 2),
  ('abcdef00-0000-0000-0000-' || to_char(i, 'FM000000000000'))::uuid, nullif(i % 8, 1) = 0
FROM generate_series(1, 16) i;
INSERT INTO p
SELECT x, y, pick(x * 20 + y, 'pi'), ('m' || pick(x * 20 + y, 'pm'))::mood,
  timestamptz '2024-03-10 00:30Z' + pick(x * 20 + y, 'pz') * interval '1 hour'
FROM (SELECT x, y FROM b WHERE id % 3 > 0 UNION SELECT i / 3 + 1, i % 3 + 1 FROM generate_series(0, 7) i) s
WHERE x + y > 0;
INSERT INTO w SELECT i, pick(i, 'wx'), pick(i, 'wy'), 'k' || i FROM generate_series(1, 5) i;
INSERT INTO uncached SELECT i, pick(i, 'ux'), pick(i, 'uy') FROM generate_series(1, 8) i;

CREATE VIEW joined AS SELECT a.id, b.y, b.id AS x FROM a LEFT JOIN b ON b.x = a.id;
CREATE VIEW counted AS SELECT x, count(*) AS id, max(y) AS y FROM b GROUP BY x;
CREATE VIEW limited AS SELECT id, x, y FROM a ORDER BY x, id LIMIT 6;
CREATE VIEW swapped AS SELECT id AS x, x AS id, y FROM joined WHERE id IN (1, 2, 3) OR id BETWEEN 4 AND 5;

-- On some search paths, this hides public.a.
CREATE SCHEMA other;
CREATE TABLE other.a AS SELECT id, y::int AS x, x::smallint AS y, t, d, e FROM a WHERE id % 4 > 0;
ALTER TABLE other.a ADD PRIMARY KEY (id);
ANALYZE a, b, c, p, w, uncached, other.a;
