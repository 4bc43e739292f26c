-- Generated from migrations/ by `go test ./sql/realtime -update`. Do not edit.

CREATE OR REPLACE FUNCTION auth.role()
 RETURNS text
 LANGUAGE sql
 STABLE PARALLEL SAFE
AS $function$
  SELECT coalesce(
    nullif(current_setting('request.jwt.claim.role', true), ''),
    nullif(current_setting('request.jwt.claims', true), '')::jsonb ->> 'role'
  )
$function$;
GRANT EXECUTE ON FUNCTION auth.role() TO PUBLIC;
