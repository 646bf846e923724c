-- $1 holds the configured table names and $2 the publication's name.
configured(oid) AS (
  SELECT oid FROM pg_class WHERE relname = ANY ($1::text[]::name[]) AND relpersistence <> 't'
),
-- The configured relations and the views over them.
above(oid) AS (
  SELECT oid FROM configured
  UNION
  SELECT r.ev_class
  FROM above, LATERAL (
    SELECT objid FROM pg_depend
    WHERE refclassid = 'pg_class'::regclass AND refobjid = above.oid
      AND classid = 'pg_rewrite'::regclass OFFSET 0
  ) d JOIN pg_rewrite r ON r.oid = d.objid AND r.ev_type = '1'
),
-- All that share a name with one of those, since any of them may shadow it.
named(oid) AS (
  SELECT oid FROM pg_class
  WHERE relpersistence <> 't'
    AND relname = ANY (ARRAY(SELECT relname FROM pg_class WHERE oid = ANY (ARRAY(TABLE above))))
)
