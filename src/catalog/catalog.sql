-- Columns that only some versions have are read through to_jsonb.
publication AS (
  SELECT oid, xmin AS version, puballtables,
    pubinsert AND pubupdate AND pubdelete AND pubtruncate AND pubviaroot AS complete,
    to_jsonb(p) ->> 'pubgencols' = 's' AS generated,
    ARRAY(SELECT pnnspid FROM pg_publication_namespace s WHERE pnpubid = p.oid ORDER BY 1) AS schemas,
    ARRAY(SELECT s.oid FROM pg_publication_namespace s WHERE pnpubid = p.oid ORDER BY 1) AS schema_entries
  FROM pg_publication p WHERE pubname = $2::text::name
),
listed AS (SELECT * FROM pg_publication_rel WHERE prpubid = (SELECT oid FROM publication)),
tree(root, oid) AS (
  SELECT oid, oid FROM (TABLE named UNION SELECT prrelid FROM listed) roots
  UNION
  SELECT root, inhrelid FROM pg_inherits JOIN tree ON inhparent = tree.oid
),
ancestry(oid, ancestor) AS (
  SELECT inhrelid, inhparent FROM pg_inherits JOIN pg_class c ON c.oid = inhrelid
  WHERE relispartition AND inhrelid IN (TABLE named)
  UNION
  SELECT oid, inhparent FROM pg_inherits JOIN ancestry ON inhrelid = ancestor
),
-- Printing a definition would wait for these, and a long migration of one must not stop all caching.
locked(oid) AS (
  SELECT relation FROM pg_locks WHERE mode = 'AccessExclusiveLock' AND relation IS NOT NULL
    AND database = (SELECT oid FROM pg_database WHERE datname = current_database())
),
blocked(oid, cause) AS (
  SELECT root, oid FROM tree JOIN locked USING (oid)
  UNION
  SELECT ev_class, refobjid FROM locked l
  JOIN pg_depend ON (refclassid, refobjid, classid) = ('pg_class'::regclass, l.oid, 'pg_rewrite'::regclass)
  JOIN pg_rewrite r ON r.oid = objid AND ev_type = '1'
),
-- The tables that refuse UPDATE and DELETE while they are published: some part has no replica
-- identity, or from 18 on has a generated column in it that the publication does not send.
keyless(oid) AS (
  SELECT root FROM tree JOIN pg_class p USING (oid)
  LEFT JOIN pg_index i ON indrelid = p.oid AND indisvalid AND indimmediate
    AND CASE p.relreplident WHEN 'd' THEN indisprimary WHEN 'i' THEN indisreplident END
  WHERE p.relkind = 'r' AND ((indrelid IS NULL AND p.relreplident <> 'f')
    OR (current_setting('server_version_num')::int >= 180000 AND EXISTS (
      SELECT FROM pg_attribute
      WHERE attrelid = p.oid AND NOT attisdropped AND (p.relreplident = 'f' OR attnum = ANY (indkey))
        AND (attgenerated = 'v' OR (attgenerated = 's' AND (SELECT NOT generated FROM publication))))))
),
used(oid) AS (
  SELECT atttypid FROM pg_attribute
  WHERE attrelid IN (TABLE named) AND attnum > 0 AND NOT attisdropped
  UNION
  SELECT inside FROM used JOIN pg_type t USING (oid), LATERAL (
    VALUES (t.typbasetype), (t.typelem),
      -- The parameter of `mood = ANY ($1)` is an array of the column's type.
      (CASE WHEN t.oid >= 16384 AND t.typtype IN ('b', 'e') THEN t.typarray END)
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
        'id', d.oid::int8, 'stored', attgenerated = 's',
        'streamed', attgenerated = 's' AND coalesce((SELECT generated FROM publication), false),
        'expression', CASE WHEN a.attrelid NOT IN (SELECT oid FROM blocked) THEN pg_get_expr(adbin, adrelid) END,
        -- A partition may have an expression of its own.
        'uniform', CASE WHEN a.attrelid NOT IN (SELECT oid FROM blocked) THEN NOT EXISTS (
          SELECT FROM tree JOIN pg_attribute part ON part.attrelid = tree.oid AND part.attname = a.attname
          LEFT JOIN pg_attrdef own ON (own.adrelid, own.adnum) = (part.attrelid, part.attnum)
          WHERE root = a.attrelid AND (part.attgenerated, pg_get_expr(own.adbin, own.adrelid))
            IS DISTINCT FROM (a.attgenerated, pg_get_expr(d.adbin, d.adrelid))) ELSE false END,
        -- What the expression is made of is read off its stored tree.
        'nodes', ARRAY(SELECT m[1] FROM regexp_matches(adbin::text, '\{(\w+)', 'g') m),
        'calls', ARRAY(
          SELECT CASE m[1] WHEN 'funcid' THEN (SELECT proname FROM pg_proc WHERE oid = m[2]::oid AND oid < 16384)
            ELSE (SELECT oprname FROM pg_operator WHERE oid = m[2]::oid AND oid < 16384) END
          FROM regexp_matches(adbin::text, ':(funcid|opno) (\d+)', 'g') m),
        'types', ARRAY(
          SELECT m[1]::int8 FROM regexp_matches(adbin::text, ':(?:var|const|\w*result|refres)type (\d+)', 'g') m),
        'inputs', ARRAY(SELECT m[1]::int FROM regexp_matches(adbin::text, ':varattno (-?\d+)', 'g') m))
      FROM pg_attrdef d WHERE adrelid = attrelid AND adnum = attnum AND attgenerated <> '')
  ) ORDER BY attnum)
  FROM pg_attribute a
  WHERE attnum > 0 AND NOT attisdropped
    AND attrelid IN (TABLE named UNION SELECT typrelid FROM pg_type JOIN used USING (oid))
  GROUP BY attrelid
),
-- These are maps by a relation's OID, since a scan of a list for each relation would take quadratic time.
columns_of(map) AS (SELECT jsonb_object_agg(relation, list) FROM columns),
entry_of(map) AS (SELECT jsonb_object_agg(prrelid, oid) FROM listed),
-- The domains whose constraints call a user's function or operator, and the types that hold one.
active_types(oid) AS (
  SELECT contypid FROM pg_constraint c
  WHERE contypid >= 16384 AND EXISTS (
    SELECT FROM pg_depend WHERE (classid, objid) = ('pg_constraint'::regclass, c.oid)
      AND refclassid IN ('pg_proc'::regclass, 'pg_operator'::regclass)
      AND (refclassid, refobjid) NOT IN (SELECT classid, objid FROM members WHERE classid = 'pg_operator'::regclass))
  UNION
  SELECT coalesce(reltype, objid) FROM active_types a
  JOIN pg_depend ON (refclassid, refobjid) = ('pg_type'::regclass, a.oid)
  LEFT JOIN pg_class c ON (classid, objid) = ('pg_class'::regclass, c.oid)
  WHERE classid = 'pg_type'::regclass OR relkind = 'c'
),
exclusive(oid) AS (
  SELECT oid FROM pg_type t
  WHERE oid >= 16384 AND typtype IN ('b', 'e') AND typcategory <> 'A'
    AND NOT EXISTS (SELECT FROM pg_cast WHERE casttarget = t.oid AND castcontext = 'i')
),
overloads(name, namespace, class, oid, immutable, arguments, takes_row, body) AS (
  SELECT proname, pronamespace, 'pg_proc'::regclass, oid, provolatile = 'i' AND proacl IS NULL,
    proargtypes::oid[],
    pronargs - pronargdefaults <= 1 AND EXISTS (
      SELECT FROM pg_type t WHERE t.oid IN (proargtypes[0], provariadic) AND typtype IN ('c', 'd', 'p')),
    CASE WHEN prolang = (SELECT oid FROM pg_language WHERE lanname = 'sql') AND prokind = 'f'
      AND provolatile <> 'v' AND NOT prosecdef AND proconfig IS NULL
      AND oid NOT IN (SELECT objid FROM members WHERE classid = 'pg_proc'::regclass)
    THEN (
      SELECT json_build_object(
        'text', coalesce(pg_get_function_sqlbody(f.oid), prosrc), 'is_parsed', prosqlbody IS NOT NULL,
        'is_immutable', provolatile = 'i',
        'not_granted', ARRAY(
          SELECT rolname FROM pg_roles r WHERE proacl IS NOT NULL AND NOT has_function_privilege(r.oid, f.oid, 'EXECUTE')),
        'defaults', pg_get_expr(proargdefaults, 0),
        'types', coalesce(array_agg(t.oid::int8) FILTER (WHERE typrelid = 0), '{}'),
        'row_types', coalesce(array_agg(typrelid::int8) FILTER (WHERE typrelid <> 0), '{}'))
      FROM pg_type t WHERE t.oid = ANY (coalesce(proallargtypes, proargtypes::oid[]) || prorettype)) END
  FROM pg_proc f WHERE oid >= 16384 AND prorettype <> 'trigger'::regtype
  UNION ALL
  SELECT oprname, oprnamespace, 'pg_operator'::regclass, oid, false,
    array_remove(ARRAY[oprleft, oprright], 0), false, NULL
  FROM pg_operator WHERE oid >= 16384
  UNION ALL
  -- With a type of that name, `length(name)` can be a cast to it and not a call.
  SELECT typname, typnamespace, 'pg_type'::regclass, oid, false, '{0}', false, NULL
  FROM pg_type WHERE oid >= 16384 AND typrelid = 0 AND typname IN (SELECT proname FROM pg_proc)
    AND oid NOT IN (SELECT objid FROM members WHERE classid = 'pg_type'::regclass)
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
  'versions', (TABLE versions),
  'editions', ARRAY(
    SELECT coalesce(bit_xor(hashtextextended(version, id)), 0) FROM generate_series(0, 2) vocabulary LEFT JOIN (
      SELECT 0, xmin::text, oid::int8 FROM pg_proc WHERE oid >= 16384 AND prorettype <> 'trigger'::regtype
      UNION ALL
      SELECT 1, xmin::text, oid::int8 FROM pg_ts_config
      UNION ALL
      SELECT 1, xmin::text, oid::int8 FROM pg_ts_dict
      UNION ALL
      SELECT 1, xmin::text, mapcfg::int8 << 24 | maptokentype << 8 | mapseqno FROM pg_ts_config_map
      UNION ALL
      SELECT 2, enumlabel::text, oid::int8 FROM pg_enum
    ) lines(vocabulary, version, id) USING (vocabulary) GROUP BY vocabulary ORDER BY vocabulary),
  'server', json_build_object(
    'major', current_setting('server_version_num')::int / 10000,
    'minor', current_setting('server_version_num')::int % 10000,
    'started', (extract(epoch FROM pg_postmaster_start_time()) * 1e6)::int8,
    'role', current_user,
    'wal_level', current_setting('wal_level'),
    'in_recovery', pg_is_in_recovery(),
    'locale', (TABLE locale),
    'flush_function', 'pg_current_wal_flush_lsn'::regproc::oid::int8,
    'insert_function', 'pg_current_wal_insert_lsn'::regproc::oid::int8,
    'start_function', 'pg_postmaster_start_time'::regproc::oid::int8,
    'settings_visible', (
      SELECT bool_and(has_function_privilege('public', function, 'EXECUTE'))
      FROM unnest('{pg_show_all_settings,pg_postmaster_start_time,pg_current_xact_id_if_assigned}'::regproc[]) function),
    'defaults', CASE WHEN has_table_privilege('public', 'pg_db_role_setting', 'SELECT')
      AND has_function_privilege('public', 'set_config(text, text, bool)', 'EXECUTE')
      AND NOT EXISTS (SELECT FROM pg_event_trigger WHERE evtevent = 'login' AND evtenabled <> 'D')
      THEN (TABLE defaults) END,
    'has_default_role', EXISTS (
      SELECT FROM pg_db_role_setting, unnest(setconfig) setting WHERE setting LIKE 'role=%'),
    'logins', (
      SELECT coalesce(json_object_agg(rolname, r.oid::int8), '{}') FROM pg_roles r, pg_database d
      WHERE datname = current_database() AND datallowconn AND rolcanlogin
        AND has_database_privilege(r.oid, d.oid, 'CONNECT')),
    'setting_prefixes', ARRAY(SELECT lower(extname) FROM pg_extension),
    'schemas_visible', has_table_privilege('public', 'pg_namespace', 'SELECT'),
    'fences_allowed', (
      SELECT bool_and(has_function_privilege('public', function, 'EXECUTE'))
      FROM unnest('{pg_current_wal_flush_lsn,pg_current_wal_insert_lsn,pg_postmaster_start_time}'::regproc[]) function)),
  'relations', ARRAY(
    SELECT json_build_object(
      'oid', c.oid::int8, 'schema', n.nspname, 'name', c.relname, 'kind', c.relkind,
      'owner', pg_get_userbyid(c.relowner),
      'row_security', c.relrowsecurity, 'forced_row_security', c.relforcerowsecurity,
      'readable', has_schema_privilege(n.oid, 'USAGE') AND has_table_privilege(c.oid, 'SELECT')
        AND NOT row_security_active(c.oid),
      'not_granted', ARRAY(
        SELECT rolname FROM pg_roles r WHERE NOT has_table_privilege(r.oid, c.oid, 'SELECT') ORDER BY 1),
      'granted_columns', coalesce((
        SELECT json_object_agg(rolname, numbers) FROM (
          SELECT rolname, array_agg(attnum) AS numbers FROM pg_attribute, pg_roles r
          WHERE attrelid = c.oid AND attnum > 0 AND NOT attisdropped AND attacl IS NOT NULL
            AND NOT has_table_privilege(r.oid, c.oid, 'SELECT') AND has_column_privilege(r.oid, c.oid, attnum, 'SELECT')
          GROUP BY rolname) grants), '{}'),
      'schema_closed_to', ARRAY(
        SELECT rolname FROM pg_roles r WHERE NOT has_schema_privilege(r.oid, n.oid, 'USAGE') ORDER BY 1),
      'security_invoker', coalesce((
        SELECT option_value::bool FROM pg_options_to_table(c.reloptions)
        WHERE option_name = 'security_invoker'), false),
      'logged', parts.logged,
      'inherited', c.relkind = 'r' AND parts.count > 1,
      'replica_identity', CASE WHEN parts.named THEN c.relreplident ELSE 'n' END,
      'ancestors', ARRAY(SELECT ancestor::int8 FROM ancestry WHERE oid = c.oid),
      'refuses_updates', c.oid IN (TABLE keyless),
      'locked_by', ARRAY(SELECT cause::int8 FROM blocked WHERE oid = c.oid),
      'published_unlisted', EXISTS (
        SELECT FROM publication WHERE puballtables OR c.relnamespace = ANY (schemas)),
      'ancestor_published_unlisted', EXISTS (
        SELECT FROM publication, ancestry a JOIN pg_class parent ON parent.oid = a.ancestor
        WHERE a.oid = c.oid AND (puballtables OR parent.relnamespace = ANY (schemas))),
      'storage', parts.files,
      'membership', (
        SELECT concat_ws(' ', version, schema_entries, ARRAY(
          SELECT entry::oid
          FROM unnest(c.oid || ARRAY(SELECT ancestor FROM ancestry WHERE oid = c.oid)) member,
            jsonb_extract_path_text((TABLE entry_of), member::text) entry
          WHERE entry IS NOT NULL ORDER BY 1))
        FROM publication),
      'columns', coalesce((TABLE columns_of) -> c.oid::text, '[]'),
      'indexes', ARRAY(
        SELECT json_build_object(
          'columns', (indkey::int2[])[0:indnkeyatts - 1],
          'unique', indisunique AND indimmediate AND indpred IS NULL
            AND NOT EXISTS (SELECT FROM pg_opclass o WHERE o.oid = ANY (indclass) AND NOT opcdefault),
          'primary', indisprimary, 'replica_identity', indisreplident,
          'method', amname,
          'orders_by', ARRAY(
            SELECT DISTINCT oprname FROM pg_opclass o
            JOIN pg_amop ON amopfamily = opcfamily AND amoppurpose = 'o' JOIN pg_operator r ON r.oid = amopopr
            WHERE o.oid = ANY (indclass) AND amname <> 'btree'),
          'definition', CASE WHEN c.oid NOT IN (SELECT oid FROM blocked)
            THEN substring(pg_get_indexdef(indexrelid) FROM ' (USING \w+ \(.*)$') END)
        FROM pg_index JOIN pg_class i ON i.oid = indexrelid JOIN pg_am am ON am.oid = i.relam
        WHERE indrelid = c.oid AND indisvalid ORDER BY indexrelid),
      'definition', CASE WHEN c.relkind = 'v' AND c.oid NOT IN (SELECT oid FROM blocked) THEN pg_get_viewdef(c.oid) END)
    FROM pg_class c JOIN named USING (oid) JOIN pg_namespace n ON n.oid = c.relnamespace, LATERAL (
      WITH RECURSIVE part(oid) AS (SELECT c.oid UNION SELECT inhrelid FROM pg_inherits JOIN part ON inhparent = part.oid)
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
      FROM pg_class p WHERE p.oid = ANY (ARRAY(TABLE part))
    ) parts
    ORDER BY c.oid),
  'namesakes', coalesce((
    SELECT json_object_agg(relname, schemas) FROM (
      SELECT relname, array_agg(nspname) AS schemas
      FROM namesakes JOIN pg_namespace n ON n.oid = relnamespace GROUP BY relname) s), '{}'),
  'table_names', ARRAY(
    SELECT relname FROM pg_class WHERE oid >= 16384 AND relkind IN ('r', 'p') LIMIT 10000),
  'active_names', ARRAY(
    SELECT relname FROM pg_class
    WHERE oid >= 16384 AND relpersistence <> 't' AND (relkind IN ('v', 'f') OR relrowsecurity)
    UNION ALL
    SELECT typname FROM pg_type WHERE oid = ANY (ARRAY(TABLE active_types))),
  'types', coalesce((
    SELECT json_object_agg(t.oid, json_build_object(
      'schema', n.nspname, 'name', t.typname,
      'kind', CASE WHEN (SELECT relkind FROM pg_class WHERE oid = t.typrelid) <> 'c' THEN 't' ELSE t.typtype END,
      'inner', CASE WHEN t.typtype = 'd' THEN t.typbasetype::int8
        ELSE (SELECT e.oid::int8 FROM pg_type e WHERE e.oid = t.typelem AND e.typarray = t.oid) END,
      'base_spelled', CASE WHEN t.typtype = 'd' THEN format_type(t.typbasetype, t.typtypmod) END,
      'labels', ARRAY(SELECT enumlabel FROM pg_enum WHERE enumtypid = t.oid ORDER BY enumsortorder),
      'fields', coalesce((TABLE columns_of) -> t.typrelid::text, '[]'),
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
  'extension_types', coalesce((
    SELECT json_object_agg(typname, json_build_object('name', extname, 'schema', nspname, 'version', extversion))
    FROM members JOIN pg_type t ON (classid, objid) = ('pg_type'::regclass, t.oid)
    WHERE typtype = 'b' AND typcategory <> 'A'
      AND NOT EXISTS (SELECT FROM pg_type other WHERE other.typname = t.typname AND other.oid <> t.oid)), '{}'),
  'built_in_calls', ARRAY(SELECT name FROM built_in UNION SELECT oprname FROM pg_operator WHERE oid < 16384),
  'immutable_functions', ARRAY(SELECT name FROM built_in WHERE immutable),
  'volatile_functions', ARRAY(SELECT name FROM built_in WHERE volatile),
  'overloads', coalesce((
    SELECT json_object_agg(name, list) FROM (
      SELECT o.name, json_agg(json_build_object(
        'schema', n.nspname, 'extension', m.extname, 'immutable', o.immutable,
        'takes_row', o.takes_row, 'body', o.body,
        'exclusive', ARRAY(
          SELECT CASE WHEN type IN (TABLE exclusive) THEN type::int8 END
          FROM unnest(arguments) WITH ORDINALITY a(type, place) ORDER BY place))) AS list
      FROM overloads o
      JOIN pg_namespace n ON n.oid = o.namespace
      LEFT JOIN members m ON (m.classid, m.objid) = (o.class, o.oid)
      GROUP BY o.name) s), '{}'),
  'casts', ARRAY(
    SELECT json_build_object(
      'source', castsource::int8, 'target', casttarget::int8, 'extension', m.extname,
      'is_of_row', (SELECT typrelid <> 0 FROM pg_type WHERE oid = castsource))
    FROM pg_cast c LEFT JOIN members m ON (m.classid, m.objid) = ('pg_cast'::regclass, c.oid)
    WHERE c.oid >= 16384),
  'hidden_settings', EXISTS (
    SELECT FROM pg_proc WHERE oid >= 16384
      AND concat(prosrc, proconfig, pg_get_function_sqlbody(oid))
        ~* 'synchronous_commit|set_config|accache\.consistency|(^|[;'']|\m(begin|then|else|loop))\s*(re)?set\M'),
  'bypass_row_security', ARRAY(SELECT rolname FROM pg_roles WHERE rolsuper OR rolbypassrls),
  'publication', (
    SELECT json_build_object(
      'version', version::text, 'complete', complete,
      'unlisted', puballtables OR schemas <> '{}',
      'tables', ARRAY(
        SELECT json_build_object(
          'oid', prrelid::int8, 'entry', r.oid::int8, 'spelled', prrelid::regclass::text,
          'refuses_updates', prrelid IN (TABLE keyless),
          'filtered', coalesce(to_jsonb(r) ->> 'prqual', to_jsonb(r) ->> 'prattrs') IS NOT NULL)
        FROM listed r))
    FROM publication)
))
