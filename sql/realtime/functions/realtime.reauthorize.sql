-- Generated from migrations/ by `go test ./sql/realtime -update`. Do not edit.

CREATE OR REPLACE FUNCTION realtime.reauthorize(topic text DEFAULT NULL::text, sub text DEFAULT NULL::text)
 RETURNS void
 LANGUAGE plpgsql
 SECURITY DEFINER
 SET search_path TO 'pg_catalog', 'pg_temp'
 SET enable_seqscan TO 'off'
AS $function$
DECLARE
  written tid;
BEGIN
  INSERT INTO realtime.signals (kind, topic, sub) VALUES ('reauthorize', topic, sub) RETURNING ctid INTO written;
  DELETE FROM realtime.signals WHERE ctid = written;
END
$function$;
REVOKE ALL ON FUNCTION realtime.reauthorize(text,text) FROM PUBLIC;
GRANT EXECUTE ON FUNCTION realtime.reauthorize(text,text) TO service_role;
