-- Columns that only some versions have are read through to_jsonb.
tree(root, oid) AS (
  SELECT oid, oid FROM named
  UNION
  SELECT root, inhrelid FROM pg_inherits JOIN tree ON inhparent = tree.oid
),
used(oid) AS (
  SELECT atttypid FROM pg_attribute
  WHERE attrelid IN (TABLE named) AND attnum > 0 AND NOT attisdropped
  UNION
  SELECT inside FROM used JOIN pg_type t USING (oid), LATERAL (
    VALUES (t.typbasetype), (t.typelem)
    UNION ALL
    SELECT atttypid FROM pg_attribute WHERE attrelid = t.typrelid AND attnum > 0
  ) i(inside)
  WHERE inside <> 0
),
members AS (
  SELECT d.classid, d.objid, e.extname, e.extversion, n.nspname
  FROM pg_extension e
  JOIN pg_namespace n ON n.oid = e.extnamespace
  JOIN pg_depend d ON d.refclassid = 'pg_extension'::regclass AND d.refobjid = e.oid AND deptype = 'e'
),
columns(relation, list) AS (
  SELECT attrelid, json_agg(json_build_object(
    'number', attnum, 'name', attname, 'type_oid', atttypid::int8,
    'spelled', format_type(atttypid, atttypmod),
    'collation', (
      SELECT json_build_object(
        'name', collname, 'built_in', oid < 16384 OR collnamespace = 'pg_catalog'::regnamespace,
        'deterministic', collisdeterministic, 'version', pg_collation_actual_version(oid))
      FROM pg_collation WHERE oid = attcollation AND oid <> 100),
    'generated', (
      SELECT json_build_object(
        'expression', pg_get_expr(adbin, adrelid),
        'built_in', NOT EXISTS (
          SELECT FROM pg_depend
          WHERE refclassid <> 'pg_class'::regclass AND refobjid >= 16384
            AND refclassid <> 'pg_type'::regclass
            AND ((classid, objid) = ('pg_attrdef'::regclass, d.oid)
              OR (classid, objid, objsubid) = ('pg_class'::regclass, attrelid, attnum))))
      FROM pg_attrdef d WHERE adrelid = attrelid AND adnum = attnum AND attgenerated <> '')
  ) ORDER BY attnum)
  FROM pg_attribute
  WHERE attnum > 0 AND NOT attisdropped
    AND attrelid IN (TABLE named UNION SELECT typrelid FROM pg_type JOIN used USING (oid))
  GROUP BY attrelid
),
publication AS (SELECT oid, xmin AS version FROM pg_publication WHERE pubname = $2::text::name),
exclusive(oid) AS (
  SELECT oid FROM pg_type t
  WHERE oid >= 16384 AND typtype IN ('b', 'e') AND typcategory <> 'A'
    AND NOT EXISTS (SELECT FROM pg_cast WHERE casttarget = t.oid AND castcontext = 'i')
),
overloads(name, namespace, class, oid, immutable, arguments) AS (
  SELECT proname, pronamespace, 'pg_proc'::regclass, oid, provolatile = 'i' AND proacl IS NULL,
    proargtypes::oid[]
  FROM pg_proc WHERE oid >= 16384 AND prorettype <> 'trigger'::regtype
  UNION ALL
  SELECT oprname, oprnamespace, 'pg_operator'::regclass, oid, false,
    array_remove(ARRAY[oprleft, oprright], 0)
  FROM pg_operator WHERE oid >= 16384
),
built_in(name, immutable, volatile) AS (
  SELECT proname,
    -- A function of a text search configuration looks into the server's own catalog.
    bool_and(provolatile = 'i' AND proacl IS NULL
      AND NOT proargtypes::oid[] && '{regconfig,regdictionary,regclass}'::regtype[]::oid[]),
    bool_or(provolatile = 'v' OR proacl IS NOT NULL)
  FROM pg_proc WHERE oid < 16384 AND pronamespace = 'pg_catalog'::regnamespace GROUP BY proname
),
catalog(document) AS (SELECT json_build_object(
  'fingerprint', (TABLE table_fingerprint) || '/' || (TABLE rest_fingerprint),
  'table_fingerprint', (TABLE table_fingerprint),
  'server', json_build_object(
    'major', current_setting('server_version_num')::int / 10000,
    'role', current_user,
    'wal_level', current_setting('wal_level'),
    'in_recovery', pg_is_in_recovery(),
    'locale', (TABLE locale),
    'flush_function', 'pg_current_wal_flush_lsn'::regproc::oid::int8,
    'insert_function', 'pg_current_wal_insert_lsn'::regproc::oid::int8,
    'fences_allowed', (
      SELECT bool_and(has_function_privilege('public', function, 'EXECUTE'))
      FROM unnest('{pg_current_wal_flush_lsn,pg_current_wal_insert_lsn}'::regproc[]) function)),
  'relations', ARRAY(
    SELECT json_build_object(
      'oid', c.oid::int8, 'schema', n.nspname, 'name', c.relname, 'kind', c.relkind,
      'owner', pg_get_userbyid(c.relowner),
      'row_security', c.relrowsecurity, 'forced_row_security', c.relforcerowsecurity,
      'readable', has_schema_privilege(n.oid, 'USAGE') AND has_table_privilege(c.oid, 'SELECT')
        AND NOT row_security_active(c.oid),
      'not_granted', ARRAY(
        SELECT rolname FROM pg_roles r WHERE NOT has_table_privilege(r.oid, c.oid, 'SELECT') ORDER BY 1),
      'schema_closed_to', ARRAY(
        SELECT rolname FROM pg_roles r WHERE NOT has_schema_privilege(r.oid, n.oid, 'USAGE') ORDER BY 1),
      'security_invoker', coalesce((
        SELECT option_value::bool FROM pg_options_to_table(c.reloptions)
        WHERE option_name = 'security_invoker'), false),
      'logged', parts.logged,
      'inherited', c.relkind = 'r' AND parts.count > 1,
      'replica_identity', CASE WHEN parts.named THEN c.relreplident ELSE 'n' END,
      'ancestors', ARRAY(SELECT root::int8 FROM tree WHERE oid = c.oid AND root <> c.oid),
      'storage', parts.files,
      'membership', concat_ws(' ', (SELECT version FROM publication), (
        SELECT r.oid FROM pg_publication_rel r
        WHERE prrelid = c.oid AND prpubid = (SELECT oid FROM publication))),
      'columns', coalesce((SELECT list FROM columns WHERE relation = c.oid), '[]'),
      'indexes', ARRAY(
        SELECT json_build_object(
          'columns', (indkey::int2[])[0:indnkeyatts - 1],
          'unique', indisunique AND indimmediate AND indpred IS NULL
            AND NOT EXISTS (SELECT FROM pg_opclass o WHERE o.oid = ANY (indclass) AND NOT opcdefault),
          'primary', indisprimary, 'replica_identity', indisreplident,
          'method', coalesce(substring(pg_get_indexdef(indexrelid) FROM ' (USING \w+ \(.*)$'), ''))
        FROM pg_index WHERE indrelid = c.oid AND indisvalid ORDER BY indexrelid),
      'definition', CASE WHEN c.relkind = 'v' AND c.oid IN (TABLE above) THEN pg_get_viewdef(c.oid) END)
    FROM pg_class c JOIN named USING (oid) JOIN pg_namespace n ON n.oid = c.relnamespace, LATERAL (
      SELECT count(*),
        bool_and(p.relpersistence = 'p' AND p.relkind <> 'f') AS logged,
        bool_and(p.oid = c.oid OR p.relkind = 'p' OR p.relreplident = 'f'
          OR (p.relreplident = 'd' AND c.relreplident <> 'i')) AS named,
        -- A key that was dropped or stood in for, even within one transaction, may have let the
        -- stream name rows ambiguously or by other columns.
        string_agg(concat_ws(':', p.oid, p.relfilenode,
          (SELECT min(xmin::text) FROM pg_inherits WHERE inhrelid = p.oid),
          ARRAY(
            SELECT (indexrelid, xmin)::text FROM pg_index
            WHERE indrelid = p.oid AND indisunique AND indisvalid AND indpred IS NULL AND indexprs IS NULL
            ORDER BY 1)), ',' ORDER BY p.oid) AS files
      FROM tree JOIN pg_class p USING (oid) WHERE root = c.oid
    ) parts
    ORDER BY c.oid),
  'table_names', ARRAY(
    SELECT relname FROM pg_class WHERE oid >= 16384 AND relkind IN ('r', 'p') LIMIT 10000),
  'active_names', ARRAY(
    SELECT relname FROM pg_class
    WHERE oid >= 16384 AND relpersistence <> 't' AND (relkind IN ('v', 'f') OR relrowsecurity)
    UNION ALL
    SELECT typname FROM pg_constraint c JOIN pg_type t ON t.oid = c.contypid
    WHERE EXISTS (
      SELECT FROM pg_depend
      WHERE (classid, objid, refclassid) = ('pg_constraint'::regclass, c.oid, 'pg_proc'::regclass))),
  'types', coalesce((
    SELECT json_object_agg(t.oid, json_build_object(
      'schema', n.nspname, 'name', t.typname,
      'kind', CASE WHEN (SELECT relkind FROM pg_class WHERE oid = t.typrelid) <> 'c' THEN 't' ELSE t.typtype END,
      'inner', CASE WHEN t.typtype = 'd' THEN t.typbasetype::int8
        ELSE (SELECT e.oid::int8 FROM pg_type e WHERE e.oid = t.typelem AND e.typarray = t.oid) END,
      'base_spelled', CASE WHEN t.typtype = 'd' THEN format_type(t.typbasetype, t.typtypmod) END,
      'labels', ARRAY(SELECT enumlabel FROM pg_enum WHERE enumtypid = t.oid ORDER BY enumsortorder),
      'fields', coalesce((SELECT list FROM columns WHERE relation = t.typrelid), '[]'),
      'extension', (
        SELECT json_build_object('name', extname, 'schema', nspname, 'version', extversion)
        FROM members WHERE classid = 'pg_type'::regclass AND objid = t.oid)))
    FROM pg_type t JOIN used USING (oid) JOIN pg_namespace n ON n.oid = t.typnamespace), '{}'),
  'type_schemas', coalesce((
    SELECT json_object_agg(typname, schemas) FROM (
      SELECT typname, array_agg(nspname) AS schemas
      FROM pg_type t JOIN pg_namespace n ON n.oid = t.typnamespace
      WHERE typname IN (SELECT typname FROM pg_type JOIN used USING (oid) WHERE oid >= 16384)
      GROUP BY typname) s), '{}'),
  'immutable_functions', ARRAY(SELECT name FROM built_in WHERE immutable),
  'volatile_functions', ARRAY(SELECT name FROM built_in WHERE volatile),
  'overloads', coalesce((
    SELECT json_object_agg(name, list) FROM (
      SELECT o.name, json_agg(json_build_object(
        'schema', n.nspname, 'extension', m.extname, 'immutable', o.immutable,
        'exclusive', ARRAY(
          SELECT CASE WHEN type IN (TABLE exclusive) THEN type::int8 END
          FROM unnest(arguments) WITH ORDINALITY a(type, place) ORDER BY place))) AS list
      FROM overloads o
      JOIN pg_namespace n ON n.oid = o.namespace
      LEFT JOIN members m ON (m.classid, m.objid) = (o.class, o.oid)
      GROUP BY o.name) s), '{}'),
  'casts', ARRAY(
    SELECT json_build_object(
      'source', castsource::int8, 'target', casttarget::int8, 'extension', m.extname)
    FROM pg_cast c LEFT JOIN members m ON (m.classid, m.objid) = ('pg_cast'::regclass, c.oid)
    WHERE c.oid >= 16384),
  'hidden_settings', EXISTS (
    SELECT FROM pg_proc WHERE oid >= 16384
      AND concat(prosrc, proconfig, pg_get_function_sqlbody(oid))
        ~* 'synchronous_commit|set_config|accache\.consistency'),
  'bypass_row_security', ARRAY(SELECT rolname FROM pg_roles WHERE rolsuper OR rolbypassrls),
  'publication', (
    SELECT json_build_object(
      'complete', pubinsert AND pubupdate AND pubdelete AND pubtruncate AND pubviaroot,
      'all_tables', puballtables,
      'tables', ARRAY(
        SELECT json_build_object(
          'oid', prrelid::int8, 'spelled', prrelid::regclass::text,
          'filtered', coalesce(to_jsonb(r) ->> 'prqual', to_jsonb(r) ->> 'prattrs') IS NOT NULL)
        FROM pg_publication_rel r WHERE prpubid = p.oid))
    FROM pg_publication p WHERE pubname = $2::text::name)
))
