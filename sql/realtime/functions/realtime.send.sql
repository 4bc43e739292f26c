-- Generated from migrations/ by `go test ./sql/realtime -update`. Do not edit.

CREATE OR REPLACE FUNCTION realtime.send(payload jsonb, event text, topic text, private boolean DEFAULT ((lower(current_setting('realtime.default_private'::text, true)) = ANY ('{off,false,no,0}'::text[])) IS NOT TRUE))
 RETURNS void
 LANGUAGE plpgsql
AS $function$
DECLARE
  id uuid := gen_random_uuid();
  outer_topic text := current_setting('realtime.topic', true);
  ignored text; -- An assignment skips the executor, which PERFORM would start.
BEGIN
  IF topic IS NULL OR topic = '' OR octet_length(topic) > 255 OR octet_length(event) > 255 THEN
    RAISE invalid_parameter_value USING MESSAGE = 'a topic takes 1 to 255 bytes, and an event at most 255';
  END IF;
  IF jsonb_typeof(payload) = 'object' AND NOT payload ? 'id' THEN
    payload := jsonb_set(payload, '{id}', to_jsonb(id));
  END IF;
  ignored := set_config('realtime.topic', topic, true);
  INSERT INTO realtime.messages (id, topic, extension, event, payload, private)
  VALUES (id, topic, 'broadcast', event, payload, private IS NOT FALSE);
  ignored := set_config('realtime.topic', outer_topic, true);
EXCEPTION WHEN OTHERS THEN
  PERFORM realtime.report_failure(format('realtime.send to %L', left(topic, 255)), SQLSTATE, SQLERRM);
END
$function$;
GRANT EXECUTE ON FUNCTION realtime.send(jsonb,text,text,boolean) TO PUBLIC;
