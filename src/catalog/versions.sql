-- A version of each thing that a plan can depend on. Most are made of the xmin of catalog rows, which
-- changes with every update.
versions(document) AS (SELECT json_build_object(
  'server', (
    SELECT sum(hashtextextended(version, id))::text FROM (
      SELECT xmin::text, oid::int8 FROM pg_proc
      WHERE CASE WHEN oid < 16384 THEN proacl IS NOT NULL
        ELSE oid IN (SELECT objid FROM members WHERE classid = 'pg_proc'::regclass) END
      UNION ALL
      SELECT xmin::text, oid::int8 FROM pg_namespace WHERE nspname = 'pg_catalog'
      UNION ALL
      TABLE server_lines
    ) lines(version, id)),
  'relations', coalesce((
    SELECT json_object_agg(c.oid, md5(concat(c.xmin,
      ARRAY(SELECT xmin::text FROM pg_attribute WHERE attrelid = c.oid ORDER BY attnum),
      ARRAY(SELECT xmin::text FROM pg_policy WHERE polrelid = c.oid ORDER BY oid),
      ARRAY(SELECT xmin::text FROM pg_rewrite WHERE ev_class = c.oid ORDER BY oid))))
    FROM pg_class c JOIN named USING (oid)), '{}'),
  'types', coalesce((
    SELECT json_object_agg(t.oid, md5(concat(t.xmin,
      ARRAY(SELECT xmin::text FROM pg_enum WHERE enumtypid = t.oid ORDER BY oid),
      ARRAY(SELECT xmin::text FROM pg_constraint WHERE contypid = t.oid ORDER BY oid),
      ARRAY(SELECT xmin::text FROM pg_attribute WHERE attrelid = t.typrelid ORDER BY attnum))))
    FROM pg_type t JOIN used USING (oid)), '{}'),
  'functions', coalesce((
    SELECT json_object_agg(proname, version) FROM (
      SELECT proname, sum(hashtextextended(xmin::text, oid::int8))::text AS version
      FROM pg_proc WHERE oid >= 16384 AND oid NOT IN (SELECT objid FROM members WHERE classid = 'pg_proc'::regclass)
      GROUP BY proname) f), '{}'),
  'schemas', (
    SELECT json_object_agg(nspname, concat(oid, ' ', xmin))
    FROM pg_namespace WHERE nspname NOT LIKE 'pg\_%temp\_%'),
  'roles', (
    SELECT json_object_agg(rolname, concat_ws(' ', r.oid, rolsuper, rolinherit, rolbypassrls, grants))
    FROM pg_roles r LEFT JOIN (
      SELECT member, sum(hashtextextended(xmin::text, roleid::int8)) AS grants FROM pg_auth_members GROUP BY member
    ) m ON member = r.oid),
  'member_of', (
    SELECT coalesce(json_object_agg(pg_get_userbyid(member), groups), '{}') FROM (
      SELECT member, array_agg(pg_get_userbyid(roleid)) AS groups FROM pg_auth_members GROUP BY member) m)
))
