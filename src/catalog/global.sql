-- What any query may use without naming it, such as the function behind an operator or a cast.
-- Each line has a version and the id of what has it.
server_lines(version, id) AS (
  SELECT xmin::text, oid::int8 FROM pg_operator WHERE oid >= 16384
  UNION ALL
  SELECT xmin::text, oid::int8 FROM pg_cast WHERE oid >= 16384
  UNION ALL
  SELECT xmin::text, oid::int8 FROM pg_collation WHERE oid >= 16384
  UNION ALL
  SELECT xmin::text, oid::int8 FROM pg_extension
  UNION ALL
  SELECT xmin::text, oid::int8 FROM pg_ts_config
  UNION ALL
  SELECT xmin::text, oid::int8 FROM pg_ts_dict
  UNION ALL
  SELECT xmin::text, mapcfg::int8 << 24 | maptokentype << 8 | mapseqno FROM pg_ts_config_map
  UNION ALL
  -- A string can name a configuration or a dictionary with its schema.
  SELECT xmin::text, oid::int8 FROM pg_namespace
  WHERE oid = ANY (ARRAY(SELECT cfgnamespace FROM pg_ts_config UNION SELECT dictnamespace FROM pg_ts_dict))
  UNION ALL
  -- Reloading postgresql.conf changes sessions' settings without a word to them.
  SELECT pg_conf_load_time()::text, datdba::int8 FROM pg_database WHERE datname = current_database()
),
-- A hash of all that is not about single relations.
global_hash(hash) AS (SELECT sum(hashtextextended(version, id))::text FROM (
  TABLE server_lines
  UNION ALL
  SELECT xmin::text, oid::int8 FROM pg_proc WHERE oid >= 16384 OR proacl IS NOT NULL
  UNION ALL
  SELECT xmin::text, oid::int8 FROM pg_type WHERE typrelid = 0 AND typelem = 0 AND oid >= 16384
  UNION ALL
  SELECT xmin::text, oid::int8 FROM pg_constraint WHERE contypid >= 16384
  UNION ALL
  SELECT xmin::text, oid::int8 FROM pg_enum
  UNION ALL
  -- Who may see the schemas.
  SELECT xmin::text, oid::int8 FROM pg_class WHERE oid = 'pg_namespace'::regclass
  UNION ALL
  SELECT xmin::text, oid::int8 FROM pg_namespace WHERE nspname NOT LIKE 'pg\_%temp\_%'
  UNION ALL
  SELECT concat_ws(' ', rolname, rolsuper, rolinherit, rolbypassrls, rolcanlogin), oid::int8 FROM pg_roles
  UNION ALL
  SELECT concat_ws(' ', datacl, datallowconn), 0 FROM pg_database WHERE datname = current_database()
  UNION ALL
  SELECT xmin::text, oid::int8 FROM pg_event_trigger
  UNION ALL
  SELECT concat_ws(' ', member, xmin), roleid::int8 FROM pg_auth_members
  UNION ALL
  -- New sessions start with these settings.
  SELECT concat_ws(' ', setdatabase, xmin), setrole::int8 FROM pg_db_role_setting
) lines(version, id))
