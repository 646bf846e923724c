-- A hash of everything else that the catalog holds, or that decides who may read what.
SELECT concat_ws('/', sum(hashtextextended(version, id)), (TABLE global_hash),
  (SELECT sum(hashnameextended(relname, relnamespace::int8)) FROM namesakes))
FROM (SELECT ARRAY(TABLE named), ARRAY(TABLE named EXCEPT TABLE configured) OFFSET 0) list(oids, views), LATERAL (
  SELECT xmin::text, oid::int8 FROM pg_class WHERE oid = ANY (views)
  UNION ALL
  SELECT xmin::text, attrelid::int8 << 16 | attnum FROM pg_attribute
  WHERE attrelid = ANY (views || ARRAY(SELECT oid FROM pg_class WHERE oid >= 16384 AND relkind = 'c'))
  UNION ALL
  SELECT xmin::text, indexrelid::int8 FROM pg_index WHERE indrelid = ANY (oids)
  UNION ALL
  SELECT xmin::text, oid::int8 FROM pg_rewrite WHERE ev_class = ANY (oids)
  UNION ALL
  SELECT xmin::text, oid::int8 FROM pg_policy WHERE polrelid = ANY (oids)
  UNION ALL
  -- The names that may run code.
  SELECT relname::text, 0 FROM pg_class
  WHERE (relkind IN ('v', 'f') OR relrowsecurity) AND oid >= 16384 AND relpersistence <> 't'
) lines(version, id)
