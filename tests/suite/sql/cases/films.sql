CREATE SCHEMA archive;
CREATE TYPE rating AS ENUM ('U', 'PG', '18');
CREATE TABLE country (code char(2) PRIMARY KEY, name text);
CREATE TABLE director (id int PRIMARY KEY, name text, email varchar(40) UNIQUE, country char(2));
CREATE TABLE film (
  id int PRIMARY KEY, director_id int, title text, year smallint, released date, shown timestamptz,
  budget numeric(8, 2), rating rating, facts jsonb, tags text[], starts time, "as" int
);
CREATE TABLE part (film_id int, n int, actor_id bigint, PRIMARY KEY (film_id, n));
CREATE TABLE actor (id bigint PRIMARY KEY, name text);
CREATE TABLE archive."Print" ("Studio" text, code int, state text, PRIMARY KEY ("Studio", code));
CREATE TABLE review (id int PRIMARY KEY, film_id int);

INSERT INTO country VALUES ('fr', 'France'), ('jp', 'Japan'), ('se', 'Sweden');
INSERT INTO director
SELECT i, 'Director ' || i, 'd' || i || '@example.com', (ARRAY['fr', 'jp', NULL])[i % 3 + 1]
FROM generate_series(1, 9) i;
-- Directors 1 to 8 have three films each, shown around the night on which New York's clocks change.
INSERT INTO film
SELECT d * 10 + f, d, 'Film ' || d || f, 1950 + d, date '2024-02-25' + d,
  timestamptz '2024-03-09 23:30Z' + (f - 1) * interval '7 hours', d * 100.25 + f,
  (enum_range(NULL::rating))[f], jsonb_build_object('reels', f, 'due', 'today'),
  ARRAY['b', 'a' || f], '20:15', f
FROM generate_series(1, 8) d, generate_series(1, 3) f;
INSERT INTO film (id, title) VALUES (99, 'today');
INSERT INTO part SELECT id, n, id + n FROM film, generate_series(1, 2) n;
INSERT INTO actor SELECT i, 'Actor ' || i FROM generate_series(1, 90) i;
INSERT INTO archive."Print" SELECT s, i, s || i FROM unnest('{a,b,c}'::text[]) s, generate_series(1, 3) i;
INSERT INTO review VALUES (1, 11);

CREATE VIEW credits AS
  SELECT d.id AS director_id, d.name, f.id AS film_id, f.title
  FROM director d LEFT JOIN film f ON f.director_id = d.id;
CREATE VIEW output AS SELECT director_id, count(*) AS films FROM credits GROUP BY director_id;
CREATE VIEW first_two AS
  SELECT title FROM film WHERE director_id IN (1, 2) AND rating <> '18' AND released > '2020-01-01';
CREATE VIEW latest AS SELECT * FROM film ORDER BY id DESC LIMIT 3;
CREATE VIEW recent AS SELECT id, director_id FROM film WHERE released < now();
CREATE VIEW reviewed AS SELECT f.* FROM film f JOIN review r ON r.film_id = f.id;
CREATE MATERIALIZED VIEW frozen AS SELECT * FROM director;
