-- A hash that changes when the result of plain.sql may. Temporary tables leave it alone.
WITH temporary(oid) AS MATERIALIZED (SELECT oid FROM pg_class WHERE relpersistence = 't')
SELECT concat_ws('/', sum(hashtextextended(version, id)), (TABLE global_hash)) FROM (
  SELECT xmin::text, oid::int8, oid FROM pg_class WHERE relkind <> 't'
  UNION ALL
  SELECT xmin::text, oid::int8, tgrelid FROM pg_trigger WHERE NOT tgisinternal
  UNION ALL
  SELECT xmin::text, oid::int8, conrelid FROM pg_constraint WHERE contype IN ('c', 'f')
  UNION ALL
  SELECT xmin::text, oid::int8, adrelid FROM pg_attrdef
  UNION ALL
  SELECT xmin::text, oid::int8, ev_class FROM pg_rewrite
  UNION ALL
  SELECT xmin::text, inhrelid::int8, inhparent FROM pg_inherits
  UNION ALL
  -- The columns that have a user's type.
  SELECT xmin::text, refobjid::int8, objid FROM pg_depend
  WHERE refclassid = 'pg_type'::regclass AND refobjid >= 16384 AND classid = 'pg_class'::regclass
) lines(version, id, relation)
WHERE relation NOT IN (TABLE temporary)
