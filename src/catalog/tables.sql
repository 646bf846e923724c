-- A hash of what decides which rows the configured tables hold, and of their layout.
-- A catalog row's xmin changes with every change to it, even one that is undone later.
WITH RECURSIVE tree(oid) AS (
  SELECT oid FROM pg_class WHERE relname = ANY ($1::text[]::name[]) AND relpersistence <> 't'
  UNION
  SELECT inhrelid FROM pg_inherits JOIN tree ON inhparent = tree.oid
),
list(oids) AS (SELECT ARRAY(TABLE tree))
SELECT coalesce(sum(hashtextextended(line, 0)), 0)::text
FROM list, LATERAL (
  SELECT concat_ws(' ', 'c', oid, xmin) FROM pg_class WHERE oid = ANY (oids)
  UNION ALL
  SELECT concat_ws(' ', 'a', attrelid, attnum, xmin) FROM pg_attribute WHERE attrelid = ANY (oids)
  UNION ALL
  SELECT concat_ws(' ', 'h', inhrelid, xmin) FROM pg_inherits WHERE inhrelid = ANY (oids)
  UNION ALL
  SELECT concat_ws(' ', 'p', p.oid, p.xmin, r.oid, r.xmin)
  FROM pg_publication p LEFT JOIN pg_publication_rel r ON r.prpubid = p.oid
  WHERE p.pubname = $2::text::name
) lines(line)
