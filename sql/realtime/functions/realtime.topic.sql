-- Generated from migrations/ by `go test ./sql/realtime -update`. Do not edit.

CREATE OR REPLACE FUNCTION realtime.topic()
 RETURNS text
 LANGUAGE sql
 STABLE PARALLEL SAFE
AS $function$
  SELECT nullif(current_setting('realtime.topic', true), '')
$function$;
GRANT EXECUTE ON FUNCTION realtime.topic() TO PUBLIC;
