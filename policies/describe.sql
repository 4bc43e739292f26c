-- Everything that decides what role $2 may do with table $1, as one JSON text.
-- It runs under an empty search_path, so that every name comes out qualified.
WITH who AS (
  SELECT oid, rolsuper, rolbypassrls, rolname FROM pg_roles WHERE rolname = $2::text
), policy AS (
  SELECT p.xmin, p.* FROM pg_policy p, who
  WHERE p.polrelid = $1::oid AND p.polcmd IN ('r', 'a', '*')
    AND EXISTS (SELECT FROM unnest(p.polroles) r WHERE CASE WHEN r = 0 THEN true ELSE pg_has_role(who.oid, r, 'USAGE') END)
), dependency AS (
  SELECT d.objid, d.refclassid, d.refobjid, d.refobjsubid
  FROM policy p JOIN pg_depend d ON d.classid = 'pg_policy'::regclass AND d.objid = p.oid
)
SELECT json_build_object(
  'schema', n.nspname,
  'name', c.relname,
  'partitioned', c.relkind = 'p',
  'roleExists', who.oid IS NOT NULL,
  'privileged', who.rolsuper OR who.rolname = session_user,
  'login', session_user,
  'assumable', pg_has_role(session_user, who.oid,
    CASE WHEN current_setting('server_version_num')::int >= 160000 THEN 'SET' ELSE 'MEMBER' END),
  'usage', has_schema_privilege(who.oid, n.oid, 'USAGE'),
  'wholeTable', has_table_privilege(who.oid, c.oid, 'SELECT'),
  'enforced', c.relrowsecurity AND NOT who.rolbypassrls
    AND (c.relforcerowsecurity OR NOT pg_has_role(who.oid, c.relowner, 'USAGE')),
  'key', (SELECT (indkey::int2[])[0:indnkeyatts - 1] FROM pg_index WHERE indrelid = c.oid AND indisprimary),
  'columns', (
    SELECT json_agg(json_build_object(
      'number', a.attnum,
      'name', a.attname,
      'typeOID', a.atttypid::int8,
      'type', format_type(a.atttypid, a.atttypmod),
      'collation', CASE WHEN a.attcollation NOT IN (0, 100) THEN a.attcollation::regcollation::text END,
      'inexact', CASE WHEN a.attcollation NOT IN (0, 100) THEN
        (SELECT NOT collisdeterministic FROM pg_collation WHERE oid = a.attcollation) END,
      'granted', has_column_privilege(who.oid, c.oid, a.attnum, 'SELECT'),
      'insertable', has_column_privilege(who.oid, c.oid, a.attnum, 'INSERT'),
      'generator', CASE WHEN a.attgenerated <> '' THEN
        (SELECT json_build_object('sql', pg_get_expr(adbin, adrelid), 'tree', adbin::text)
         FROM pg_attrdef WHERE adrelid = c.oid AND adnum = a.attnum) END
    ) ORDER BY a.attnum)
    FROM pg_attribute a WHERE a.attrelid = c.oid AND a.attnum > 0 AND NOT a.attisdropped),
  'policies', (
    SELECT json_agg(json_build_object(
      'name', p.polname,
      'command', p.polcmd,
      'permissive', p.polpermissive,
      'using', pg_get_expr(p.polqual, p.polrelid),
      'check', pg_get_expr(p.polwithcheck, p.polrelid),
      'version', p.xmin::text,
      'oid', p.oid::int8,
      'reads', (SELECT array_agg(d.refobjsubid ORDER BY d.refobjsubid) FROM dependency d
                WHERE d.objid = p.oid AND d.refclassid = 'pg_class'::regclass AND d.refobjid = c.oid AND d.refobjsubid <> 0)
    ) ORDER BY p.polname)
    FROM policy p),
  -- What follows only changes when the analysis of the policies has to be repeated.
  'functions', (SELECT sum(f.xmin::text::int8) FROM dependency d JOIN pg_proc f ON f.oid = d.refobjid
                WHERE d.refclassid = 'pg_proc'::regclass),
  'immutables', (SELECT sum(xmin::text::int8) FROM pg_proc WHERE oid >= 16384 AND provolatile = 'i' AND prolang > 13),
  'schemas', (SELECT sum(xmin::text::int8) FROM pg_namespace WHERE nspname !~ '^pg_')
)::text
FROM pg_class c JOIN pg_namespace n ON n.oid = c.relnamespace LEFT JOIN who ON true
WHERE c.oid = $1::oid
