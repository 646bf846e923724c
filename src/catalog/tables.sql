-- A hash of what decides which rows the configured tables hold, and of their layout.
-- A catalog row's xmin changes with every change to it, even one that is undone later.
WITH RECURSIVE roots(oid) AS (
  SELECT oid FROM pg_class
  WHERE relname = ANY ($1::text[]::name[]) AND relpersistence <> 't'
    AND relnamespace = ANY (ARRAY(SELECT oid FROM pg_namespace WHERE nspname = ANY ($3::text[]::name[])))
),
below(oid) AS (TABLE roots UNION SELECT inhrelid FROM pg_inherits JOIN below ON inhparent = below.oid),
-- A published ancestor has a partition's changes sent under its own name.
above(oid) AS (TABLE roots UNION SELECT inhparent FROM pg_inherits JOIN above ON inhrelid = above.oid),
list(oids) AS (SELECT ARRAY(TABLE below UNION TABLE above))
SELECT coalesce(sum(hashtextextended(version, id)), 0)::text
FROM list, LATERAL (
  SELECT xmin::text, oid::int8 FROM pg_class WHERE oid = ANY (oids)
  UNION ALL
  SELECT xmin::text, attrelid::int8 << 16 | attnum FROM pg_attribute
  WHERE attrelid = ANY (oids) AND attnum > 0
  UNION ALL
  SELECT 'h' || xmin::text, inhrelid::int8 FROM pg_inherits WHERE inhrelid = ANY (oids)
  UNION ALL
  SELECT member.* FROM pg_publication p, LATERAL (
    SELECT p.xmin::text, p.oid::int8
    UNION ALL
    -- Other tables are left out, so that publishing them ahead of their groups disturbs no hit or fill.
    SELECT xmin::text, oid::int8 FROM pg_publication_rel WHERE prpubid = p.oid AND prrelid = ANY (oids)
    UNION ALL
    SELECT 's', s.oid::int8 FROM pg_publication_namespace s WHERE pnpubid = p.oid
  ) member
  WHERE p.pubname = $2::text::name
) lines(version, id)
