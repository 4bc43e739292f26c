-- Generated from migrations/ by `go test ./sql/realtime -update`. Do not edit.

CREATE OR REPLACE FUNCTION realtime.set_volatile(data jsonb)
 RETURNS void
 LANGUAGE plpgsql
 SECURITY DEFINER
 SET search_path TO 'pg_catalog', 'pg_temp'
 SET enable_seqscan TO 'off'
AS $function$
DECLARE
  written tid;
BEGIN
  -- It is copied into every later change of the transaction.
  IF octet_length(data::text) > 65536 THEN
    PERFORM realtime.report_failure('realtime.set_volatile', '22023', 'the data is larger than 64 KiB');
    data := NULL;
  END IF;
  INSERT INTO realtime.signals (kind, data) VALUES ('volatile', data) RETURNING ctid INTO written;
  DELETE FROM realtime.signals WHERE ctid = written;
END
$function$;
GRANT EXECUTE ON FUNCTION realtime.set_volatile(jsonb) TO PUBLIC;
