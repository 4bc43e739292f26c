-- Generated from migrations/ by `go test ./sql/realtime -update`. Do not edit.

CREATE OR REPLACE FUNCTION realtime.send_binary(payload bytea, event text, topic text, private boolean DEFAULT ((lower(current_setting('realtime.default_private'::text, true)) = ANY ('{off,false,no,0}'::text[])) IS NOT TRUE))
 RETURNS void
 LANGUAGE plpgsql
AS $function$
DECLARE
  outer_topic text := current_setting('realtime.topic', true);
  ignored text;
BEGIN
  IF topic IS NULL OR topic = '' OR octet_length(topic) > 255 OR octet_length(event) > 255 THEN
    RAISE invalid_parameter_value USING MESSAGE = 'a topic takes 1 to 255 bytes, and an event at most 255';
  END IF;
  ignored := set_config('realtime.topic', topic, true);
  INSERT INTO realtime.messages (topic, extension, event, binary_payload, private)
  VALUES (topic, 'broadcast', event, coalesce(payload, ''), private IS NOT FALSE);
  ignored := set_config('realtime.topic', outer_topic, true);
EXCEPTION WHEN OTHERS THEN
  PERFORM realtime.report_failure(format('realtime.send_binary to %L', left(topic, 255)), SQLSTATE, SQLERRM);
END
$function$;
GRANT EXECUTE ON FUNCTION realtime.send_binary(bytea,text,text,boolean) TO PUBLIC;
