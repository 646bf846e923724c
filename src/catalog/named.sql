-- $1 holds the configured table names, $2 the publication's name, and $3 the schemas in which the
-- configuration's names may be found.
configured(oid) AS (
  SELECT oid FROM pg_class
  WHERE relname = ANY ($1::text[]::name[]) AND relpersistence <> 't'
    AND relnamespace = ANY (ARRAY(SELECT oid FROM pg_namespace WHERE nspname = ANY ($3::text[]::name[])))
),
-- The configured relations and the views over them.
named(oid) AS (
  SELECT oid FROM configured
  UNION
  SELECT r.ev_class
  FROM named, LATERAL (
    SELECT objid FROM pg_depend
    WHERE refclassid = 'pg_class'::regclass AND refobjid = named.oid
      AND classid = 'pg_rewrite'::regclass OFFSET 0
  ) d JOIN pg_rewrite r ON r.oid = d.objid AND r.ev_type = '1'
),
-- All that share a name with one of those, since any of them may shadow it. With a schema for each
-- tenant there are thousands, so nothing is read of them but where they are.
namesakes AS (
  SELECT relname, relnamespace FROM pg_class
  WHERE relpersistence <> 't' AND relname = ANY (
    $1::text[]::name[] || ARRAY(SELECT relname FROM pg_class WHERE oid = ANY (ARRAY(TABLE named))))
)
