-- Generated from migrations/ by `go test ./sql/realtime -update`. Do not edit.

CREATE OR REPLACE FUNCTION auth.jwt()
 RETURNS jsonb
 LANGUAGE sql
 STABLE PARALLEL SAFE
AS $function$
  SELECT nullif(current_setting('request.jwt.claims', true), '')::jsonb
$function$;
GRANT EXECUTE ON FUNCTION auth.jwt() TO PUBLIC;
