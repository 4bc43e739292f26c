-- Generated from migrations/ by `go test ./sql/realtime -update`. Do not edit.

CREATE OR REPLACE FUNCTION realtime.broadcast_changes(topic_name text, event_name text, operation text, table_name text, table_schema text, new record, old record, level text DEFAULT 'topic'::text)
 RETURNS void
 LANGUAGE plpgsql
AS $function$
BEGIN
  IF lower(level) = 'statement' THEN
    RAISE invalid_parameter_value USING
      MESSAGE = 'realtime.broadcast_changes needs a row, and a statement-level trigger has none',
      HINT = 'Create the trigger FOR EACH ROW.';
  END IF;
  PERFORM realtime.send(
    jsonb_build_object('operation', operation, 'table', table_name, 'schema', table_schema, 'record', new, 'old_record', old),
    event_name, topic_name, level IS NULL OR lower(level) IN ('topic', 'private', 'row'));
END
$function$;
GRANT EXECUTE ON FUNCTION realtime.broadcast_changes(text,text,text,text,text,record,record,text) TO PUBLIC;
