-- A hash of everything else that the catalog holds, or that decides who may read what.
SELECT coalesce(sum(hashtextextended(line, 0)), 0)::text
FROM (SELECT ARRAY(TABLE named) OFFSET 0) list(oids), LATERAL (
  SELECT concat_ws(' ', 'c', oid, xmin) FROM pg_class WHERE oid = ANY (oids)
  UNION ALL
  SELECT concat_ws(' ', 'v', relname) FROM pg_class
  WHERE oid >= 16384 AND relpersistence <> 't' AND (relkind IN ('v', 'f') OR relrowsecurity)
  UNION ALL
  SELECT concat_ws(' ', 'a', attrelid, attnum, xmin) FROM pg_attribute
  WHERE attrelid = ANY (oids || ARRAY(SELECT oid FROM pg_class WHERE oid >= 16384 AND relkind = 'c'))
  UNION ALL
  SELECT concat_ws(' ', 'i', indexrelid, xmin) FROM pg_index WHERE indrelid = ANY (oids)
  UNION ALL
  SELECT concat_ws(' ', 'w', oid, xmin) FROM pg_rewrite WHERE ev_class = ANY (oids)
  UNION ALL
  SELECT concat_ws(' ', 'f', oid, xmin) FROM pg_proc WHERE oid >= 16384 OR proacl IS NOT NULL
  UNION ALL
  SELECT concat_ws(' ', 't', oid, xmin) FROM pg_type
  WHERE oid >= 16384 AND typrelid = 0 AND typelem = 0
  UNION ALL
  SELECT concat_ws(' ', 'y', oid) FROM pg_constraint WHERE contypid >= 16384
  UNION ALL
  SELECT concat_ws(' ', 'e', oid, xmin) FROM pg_enum
  UNION ALL
  SELECT concat_ws(' ', 'o', oid, xmin) FROM pg_operator WHERE oid >= 16384
  UNION ALL
  SELECT concat_ws(' ', 'k', oid, xmin) FROM pg_cast WHERE oid >= 16384
  UNION ALL
  SELECT concat_ws(' ', 'x', oid, xmin) FROM pg_extension
  UNION ALL
  SELECT concat_ws(' ', 'n', oid, xmin) FROM pg_namespace WHERE nspname NOT LIKE 'pg\_%temp\_%'
  UNION ALL
  SELECT concat_ws(' ', 'r', oid, rolname, rolsuper, rolinherit, rolbypassrls) FROM pg_roles
  UNION ALL
  SELECT concat_ws(' ', 'm', roleid, member, xmin) FROM pg_auth_members
  UNION ALL
  -- Reloading postgresql.conf changes sessions' settings without a word to them.
  SELECT concat_ws(' ', 'd', datdba, pg_conf_load_time())
  FROM pg_database WHERE datname = current_database()
) lines(line)
