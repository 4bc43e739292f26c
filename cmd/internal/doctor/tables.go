package doctor

const publicationsQuery = `
SELECT 'error', 'the publication pgrealtime_messages is missing or has been changed, so database broadcasts do not arrive',
  'Run ` + "`pgrealtime migrate up`" + `, which mends it.'
WHERE 2 <> (
  SELECT count(*) FROM pg_publication_tables JOIN pg_publication USING (pubname)
  WHERE pubname = 'pgrealtime_messages' AND pubinsert AND schemaname = 'realtime' AND tablename IN ('messages', 'signals') AND rowfilter IS NULL)

UNION ALL
SELECT 'warning', 'the publication supabase_realtime does not exist, so postgres_changes cannot work', 'CREATE PUBLICATION supabase_realtime;'
WHERE NOT EXISTS (SELECT FROM pg_publication WHERE pubname = 'supabase_realtime')

UNION ALL
SELECT 'warning', 'supabase_realtime has no table, so postgres_changes delivers nothing',
  'For each table that clients follow: ALTER PUBLICATION supabase_realtime ADD TABLE public.NAME;'
FROM pg_publication p WHERE pubname = 'supabase_realtime' AND NOT puballtables
  AND NOT EXISTS (SELECT FROM pg_publication_tables t WHERE t.pubname = p.pubname)

UNION ALL
SELECT 'warning', 'supabase_realtime does not publish ' ||
    concat_ws(' or ', CASE WHEN NOT pubinsert THEN 'INSERT' END, CASE WHEN NOT pubupdate THEN 'UPDATE' END, CASE WHEN NOT pubdelete THEN 'DELETE' END),
  $$ALTER PUBLICATION supabase_realtime SET (publish = 'insert, update, delete, truncate');$$
FROM pg_publication WHERE pubname = 'supabase_realtime' AND NOT (pubinsert AND pubupdate AND pubdelete)

UNION ALL
SELECT 'warning', format('supabase_realtime publishes only some %s of %s', CASE WHEN prqual IS NULL THEN 'columns' ELSE 'rows' END, prrelid::regclass),
  format('ALTER PUBLICATION supabase_realtime DROP TABLE %1$s; ALTER PUBLICATION supabase_realtime ADD TABLE %1$s;', prrelid::regclass)
FROM pg_publication_rel JOIN pg_publication p ON p.oid = prpubid
WHERE pubname = 'supabase_realtime' AND (prqual IS NOT NULL OR prattrs IS NOT NULL)`

// published lists the application's published tables: each that stores rows,
// and the root by which clients know it.
const published = `
WITH published AS (
  SELECT DISTINCT coalesce(tree.relid, c.oid)::regclass AS leaf, coalesce(pg_partition_root(c.oid), c.oid)::regclass AS root
  FROM pg_publication_tables JOIN pg_namespace n ON nspname = schemaname JOIN pg_class c ON (relnamespace, relname) = (n.oid, tablename)
    LEFT JOIN LATERAL pg_partition_tree(c.oid) AS tree ON tree.isleaf
  WHERE pubname = 'supabase_realtime' AND schemaname NOT IN ('realtime', 'pgrealtime_meta')
)`

const identityQuery = published + `
SELECT CASE WHEN keyless THEN 'error' ELSE 'warning' END,
  CASE WHEN keyless THEN format('%s is published without a replica identity, so PostgreSQL refuses to update or delete its rows', leaf)
    WHEN leaf <> root THEN format('%s, a partition of %s, lacks REPLICA IDENTITY FULL, which is not inherited: its deletes carry only the key', leaf, root)
    ELSE format('%s lacks REPLICA IDENTITY FULL: its deletes carry only the key, so filters on other columns cannot match them and most policies cannot judge them', leaf)
  END,
  format('ALTER TABLE %s REPLICA IDENTITY FULL;', leaf)
FROM published JOIN pg_class c ON c.oid = leaf, pg_publication,
  LATERAL (SELECT NOT EXISTS (
    SELECT FROM pg_index WHERE indrelid = leaf AND indisvalid AND indimmediate
      AND CASE relreplident WHEN 'd' THEN indisprimary WHEN 'i' THEN indisreplident END)) AS identity (keyless)
WHERE pubname = 'supabase_realtime' AND relkind = 'r' AND relreplident <> 'f' AND (pubdelete OR pubupdate AND keyless)
ORDER BY 1, 2`

// A policy reads its own table again in a subquery, whose stored tree names the
// table, or in a function or view that it uses.
const rowSecurityQuery = published + `, messages AS (
  SELECT oid::regclass AS root FROM pg_class WHERE relnamespace = to_regnamespace('realtime') AND relname = 'messages'
), tables AS (
  SELECT root, relname, relnamespace, relrowsecurity, root IN (TABLE messages) AS is_messages
  FROM (SELECT root FROM published UNION TABLE messages) AS roots JOIN pg_class ON oid = root
), policies AS (
  SELECT * FROM pg_policy WHERE polcmd IN ('r', '*') AND polname <> 'pgrealtime_service_role'
)
SELECT 'warning',
  CASE WHEN is_messages THEN 'row-level security is off on realtime.messages, so every token can join every private channel'
    ELSE format('row-level security is off on %s, so every role with a grant gets every change', root) END,
  format('ALTER TABLE %s ENABLE ROW LEVEL SECURITY;', root)
FROM tables WHERE NOT relrowsecurity

UNION ALL
SELECT 'warning',
  format('%s has no permissive SELECT policy, so %s', root, CASE WHEN is_messages THEN 'no user can join a private channel' ELSE 'no user gets its changes' END),
  format('CREATE POLICY readers ON %s FOR SELECT TO authenticated USING (%s); -- with your own condition', root,
    CASE WHEN is_messages THEN $$realtime.topic() = 'user:' || auth.uid()$$ ELSE 'false' END)
FROM tables WHERE relrowsecurity AND NOT EXISTS (SELECT FROM policies WHERE polrelid = root AND polpermissive)

UNION ALL
SELECT 'warning', format('neither anon nor authenticated may read %s, so they get none of its events', root),
  format('GRANT USAGE ON SCHEMA %s TO authenticated; GRANT SELECT ON %s TO authenticated;', relnamespace::regnamespace, root)
FROM tables WHERE NOT EXISTS (
  SELECT FROM pg_roles WHERE rolname IN ('anon', 'authenticated')
    AND has_schema_privilege(oid, relnamespace, 'USAGE') AND has_any_column_privilege(oid, root, 'SELECT'))

UNION ALL
SELECT 'warning',
  format('the policy %I on %s reads that table again; if it looks up its own row, it judges that row as it is at delivery, not as it was in the change', polname, root),
  'Test the columns of the row in the policy itself, or pass them to the function in place of the key.'
FROM tables JOIN policies p ON polrelid = root
WHERE NOT is_messages AND (polqual::text ~ format(':relid %s\M', root::oid) OR EXISTS (
  SELECT FROM pg_depend
    LEFT JOIN pg_proc f ON refclassid = 'pg_proc'::regclass AND f.oid = refobjid
    LEFT JOIN pg_rewrite v ON refclassid = 'pg_class'::regclass AND ev_class = refobjid AND ev_type = '1'
  WHERE classid = 'pg_policy'::regclass AND objid = p.oid AND (
    concat(f.prosqlbody, v.ev_action) ~ format(':relid %s\M', root::oid)
    OR f.prosrc ~* format('\m(from|join)\s+(only\s+)?(\S+\.)?"?%s(?!\w)', regexp_replace(relname, '\W', '\\\&', 'g')))))
ORDER BY 2`

const functionsQuery = `
WITH functions AS MATERIALIZED (
  SELECT oid, provolatile, prosecdef, coalesce(pg_get_function_sqlbody(oid), prosrc) AS body FROM pg_proc
  WHERE prokind = 'f' AND pronamespace NOT IN ('pg_catalog'::regnamespace, 'information_schema'::regnamespace)
)
SELECT 'warning', format($$%s reads the claims or the topic but is marked IMMUTABLE, so a cached plan can give one user another's answer$$, oid::regprocedure),
  format('ALTER FUNCTION %s STABLE;', oid::regprocedure)
FROM functions
WHERE provolatile = 'i' AND body ~* 'request\.(jwt|headers)|\mauth"?\."?\w+"?\s*\(|\mrealtime"?\."?topic\M|\mcurrent_(user|role)\M'

UNION ALL
SELECT 'warning', format('the trigger function %s sends as whoever fires it, and realtime.messages has no INSERT policy, so the writes of users send nothing', oid::regprocedure),
  format('ALTER FUNCTION %s SECURITY DEFINER SET search_path = pg_catalog, public, pg_temp;', oid::regprocedure)
FROM functions f
WHERE NOT prosecdef AND body ~* '\mrealtime\.(send|send_binary|broadcast_changes)\s*\('
  AND EXISTS (
    SELECT FROM pg_trigger, pg_roles r WHERE tgfoid = f.oid AND rolname IN ('anon', 'authenticated')
      AND (has_any_column_privilege(r.oid, tgrelid, 'INSERT, UPDATE') OR has_table_privilege(r.oid, tgrelid, 'DELETE')))
  AND NOT EXISTS (
    SELECT FROM pg_policies WHERE (schemaname, tablename) = ('realtime', 'messages') AND cmd IN ('INSERT', 'ALL') AND policyname <> 'pgrealtime_service_role')
ORDER BY 2`
