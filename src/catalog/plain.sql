-- One row for each name of a plain relation, with what a write to a relation of that name sets off.
-- Sets of verbs have the bits of pg_trigger.tgtype: 4 for INSERT, 8 for DELETE and 16 for UPDATE.
WITH RECURSIVE
-- The functions that may write to any table. One that is declared stable may call one that is not.
suspect(oid) AS (
  SELECT oid FROM pg_proc WHERE oid >= 16384
  EXCEPT
  SELECT f.oid FROM pg_extension e
  JOIN pg_depend ON (refclassid, refobjid, classid, deptype) = ('pg_extension'::regclass, e.oid, 'pg_proc'::regclass, 'e')
  JOIN pg_proc f ON f.oid = objid
  WHERE (provolatile = 'i' OR probin IS NOT NULL) AND extname = ANY ('{btree_gin,btree_gist,citext,cube,
    earthdistance,fuzzystrmatch,hstore,intarray,ltree,moddatetime,pg_trgm,pgcrypto,postgis,unaccent,uuid-ossp,vector}')
),
-- Nothing is recorded as depending on a built-in function, so these are sought in the stored trees.
suspect_tree(class, oid) AS (
  SELECT class, t.oid FROM (
    SELECT 'pg_attrdef'::regclass, oid, adbin FROM pg_attrdef
    UNION ALL
    SELECT 'pg_constraint'::regclass, oid, conbin FROM pg_constraint WHERE contype = 'c'
    UNION ALL
    SELECT 'pg_type'::regclass, oid, typdefaultbin FROM pg_type WHERE typtype = 'd'
  ) t(class, oid, tree), string_to_table(tree::text, ':funcid ') call
  WHERE split_part(call, ' ', 1) IN (
    SELECT oid::text FROM pg_proc
    WHERE oid < 16384 AND (provolatile = 'v' OR proname LIKE '%to\_xml%') AND proname <> ALL (
      '{nextval,currval,lastval,random,clock_timestamp,timeofday,gen_random_uuid,uuidv4,uuidv7,timezone}'))
),
-- All that may call one: operators, defaults, constraints, indexes and domains, and what has those.
caller(class, oid) AS (
  SELECT 'pg_proc'::regclass::oid, oid FROM suspect
  UNION
  TABLE suspect_tree
  UNION
  SELECT next.* FROM caller c, LATERAL (
    SELECT classid, objid FROM pg_depend
    WHERE (refclassid, refobjid) = (c.class, c.oid) AND c.class <> 'pg_class'::regclass
    UNION ALL
    SELECT 'pg_type'::regclass, reltype FROM pg_class WHERE oid = c.oid AND c.class = 'pg_class'::regclass AND reltype <> 0
    UNION ALL
    SELECT 'pg_class'::regclass, adrelid FROM pg_attrdef WHERE oid = c.oid AND c.class = 'pg_attrdef'::regclass
    UNION ALL
    SELECT 'pg_class'::regclass, indrelid FROM pg_index WHERE indexrelid = c.oid AND c.class = 'pg_class'::regclass
    UNION ALL
    SELECT CASE conrelid WHEN 0 THEN 'pg_type'::regclass ELSE 'pg_class'::regclass END, greatest(conrelid, contypid)
    FROM pg_constraint WHERE oid = c.oid AND c.class = 'pg_constraint'::regclass
  ) next
),
-- The writes that may run such code.
unbounded(oid, verbs) AS (
  SELECT oid, 28 FROM pg_class
  WHERE oid < 16384 OR relkind IN ('v', 'f') OR relrowsecurity OR relhasrules
    -- Any statement may use a cast.
    OR EXISTS (SELECT FROM pg_cast WHERE castfunc IN (TABLE suspect))
  UNION ALL
  SELECT oid, 28 FROM caller WHERE class = 'pg_class'::regclass
  UNION ALL
  SELECT tgrelid, tgtype & 28 FROM pg_trigger WHERE NOT tgisinternal AND tgenabled <> 'D' AND tgfoid IN (TABLE suspect)
  UNION ALL
  SELECT inhparent, 28 FROM pg_inherits JOIN pg_class ON oid = inhrelid WHERE relpersistence = 't'
),
-- A write of `source` by one of the verbs in `cause` may write `target` by those in `effect`.
link(source, cause, target, effect) AS (
  SELECT confrelid, 8, conrelid, CASE confdeltype WHEN 'c' THEN 8 ELSE 16 END FROM pg_constraint
  WHERE contype = 'f' AND confdeltype NOT IN ('a', 'r')
  UNION ALL
  SELECT confrelid, 16, conrelid, 16 FROM pg_constraint WHERE contype = 'f' AND confupdtype NOT IN ('a', 'r')
  UNION ALL
  -- A parent shows its children's rows, and an UPDATE may move a row from one partition to another.
  SELECT pair.source, verbs.cause, pair.target, verbs.effect
  FROM pg_inherits, LATERAL (VALUES (inhparent, inhrelid), (inhrelid, inhparent)) pair(source, target),
    (VALUES (4, 4), (8, 8), (16, 28)) verbs(cause, effect)
),
-- The tables with a column whose default draws from a sequence: its own default, or that of its domain.
drawing(oid) AS (
  SELECT attrelid FROM pg_attribute WHERE attidentity <> '' OR atttypid = ANY (ARRAY(
    SELECT oid FROM pg_type WHERE typdefaultbin::text LIKE concat('%:funcid ', 'nextval'::regproc::oid, ' %')))
  UNION
  SELECT adrelid FROM pg_attrdef WHERE adbin::text LIKE concat('%:funcid ', 'nextval'::regproc::oid, ' %')
),
fact(oid, unbounded, link) AS (
  SELECT oid, verbs, NULL FROM unbounded
  UNION ALL
  SELECT source, 0, jsonb_build_array(cause, relname, effect) FROM link JOIN pg_class ON oid = target
)
SELECT json_build_array(relname, json_build_array(coalesce(bit_or(unbounded), 0), bool_or(oid IN (TABLE drawing)),
  coalesce(array_agg(DISTINCT link) FILTER (WHERE link IS NOT NULL), '{}')))::text
FROM pg_class LEFT JOIN fact USING (oid)
WHERE relpersistence <> 't' AND relkind IN ('r', 'p', 'm', 'S', 'v', 'f')
GROUP BY relname
HAVING bool_or(NOT relrowsecurity AND (relkind IN ('r', 'p', 'm', 'S') OR (relkind = 'v' AND oid < 16384)))
