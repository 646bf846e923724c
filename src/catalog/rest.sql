-- A hash of everything else that the catalog holds, or that decides who may read what.
SELECT concat(sum(hashtextextended(version, id)), '/', (SELECT active FROM name_hashes), '/',
  (SELECT sum(hashnameextended(relname, relnamespace::int8)) FROM namesakes))
FROM (SELECT ARRAY(TABLE named), ARRAY(TABLE named EXCEPT TABLE configured) OFFSET 0) list(oids, views), LATERAL (
  SELECT xmin::text, oid::int8 FROM pg_class WHERE oid = ANY (views)
  UNION ALL
  SELECT xmin::text, attrelid::int8 << 16 | attnum FROM pg_attribute
  WHERE attrelid = ANY (views || ARRAY(SELECT oid FROM pg_class WHERE oid >= 16384 AND relkind = 'c'))
  UNION ALL
  SELECT xmin::text, indexrelid::int8 FROM pg_index WHERE indrelid = ANY (oids)
  UNION ALL
  SELECT xmin::text, oid::int8 FROM pg_constraint WHERE contypid >= 16384
  UNION ALL
  SELECT xmin::text, oid::int8 FROM pg_rewrite WHERE ev_class = ANY (oids)
  UNION ALL
  SELECT xmin::text, oid::int8 FROM pg_proc WHERE oid >= 16384 OR proacl IS NOT NULL
  UNION ALL
  SELECT xmin::text, oid::int8 FROM pg_type WHERE oid >= 16384 AND typrelid = 0 AND typelem = 0
  UNION ALL
  SELECT xmin::text, oid::int8 FROM pg_enum
  UNION ALL
  SELECT xmin::text, oid::int8 FROM pg_operator WHERE oid >= 16384
  UNION ALL
  SELECT xmin::text, oid::int8 FROM pg_cast WHERE oid >= 16384
  UNION ALL
  SELECT xmin::text, oid::int8 FROM pg_extension
  UNION ALL
  SELECT xmin::text, oid::int8 FROM pg_namespace WHERE nspname NOT LIKE 'pg\_%temp\_%'
  UNION ALL
  SELECT concat_ws(' ', rolname, rolsuper, rolinherit, rolbypassrls), oid::int8 FROM pg_roles
  UNION ALL
  SELECT concat_ws(' ', member, xmin), roleid::int8 FROM pg_auth_members
  UNION ALL
  -- Reloading postgresql.conf changes sessions' settings without a word to them.
  SELECT pg_conf_load_time()::text, datdba::int8 FROM pg_database WHERE datname = current_database()
) lines(version, id)
