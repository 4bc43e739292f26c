-- What the policies $1 call and read, as one JSON text, under an empty search_path.
SELECT json_build_object(
  'trees', (SELECT json_object_agg(oid::int8, json_build_array(polqual::text, polwithcheck::text))
            FROM pg_policy WHERE oid = ANY ($1::oid[])),
  'functions', (
    SELECT json_agg(json_build_object(
      'name', format('%I.%I', n.nspname, f.proname),
      'volatility', f.provolatile,
      'niladic', f.pronargs = 0 AND NOT f.proretset AND t.typtype NOT IN ('c', 'p'),
      'language', l.lanname,
      'source', coalesce(pg_get_function_sqlbody(f.oid), f.prosrc),
      'policy', d.objid::int8))
    FROM pg_depend d
    LEFT JOIN pg_operator o ON d.refclassid = 'pg_operator'::regclass AND o.oid = d.refobjid
    JOIN pg_proc f ON f.oid = coalesce(o.oprcode::oid, CASE WHEN d.refclassid = 'pg_proc'::regclass THEN d.refobjid END)
    JOIN pg_namespace n ON n.oid = f.pronamespace
    JOIN pg_language l ON l.oid = f.prolang
    JOIN pg_type t ON t.oid = f.prorettype
    WHERE d.classid = 'pg_policy'::regclass AND d.objid = ANY ($1::oid[])),
  -- A plan keeps the result of an IMMUTABLE function. One that is marked so but
  -- reads the claims, at any depth, would give everyone the first user's answer.
  'mislabelled', EXISTS (
    SELECT FROM pg_proc f, LATERAL coalesce(pg_get_function_sqlbody(f.oid), f.prosrc) AS source
    WHERE f.oid >= 16384 AND f.provolatile = 'i' AND f.prolang > 13
      AND NOT EXISTS (SELECT FROM pg_depend WHERE classid = 'pg_proc'::regclass AND objid = f.oid AND deptype = 'e')
      AND (source ~* 'current_|session_user|\m(user|from|execute|show)\M|has_\w+_privilege|pg_has_role'
           OR EXISTS (SELECT FROM pg_proc g WHERE g.oid >= 16384 AND g.provolatile <> 'i' AND strpos(lower(source), lower(g.proname)) > 0)))
)::text
