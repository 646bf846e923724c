-- A hash of what can change without invalidating a relation that exists: which relations there are,
-- how they inherit and are published, and all that is not about single relations. $2 is the
-- publication's name.
SELECT concat_ws('/', (TABLE global_hash),
  (SELECT sum(hashnameextended(relname, oid::int8 << 32 | relnamespace::int8)) FROM pg_class
    WHERE relkind <> 't' AND relpersistence <> 't'),
  (SELECT sum(hashtextextended(xmin::text, inhrelid::int8)) FROM pg_inherits),
  (SELECT concat_ws(' ', oid, xmin,
      (SELECT sum(hashtextextended(xmin::text, oid::int8)) FROM pg_publication_rel WHERE prpubid = p.oid),
      (SELECT sum(hashoid(s.oid)) FROM pg_publication_namespace s WHERE pnpubid = p.oid))
    FROM pg_publication p WHERE pubname = $2::text::name))
