-- The functions that triggers call. They run as the caller and pin no
-- search_path, so the policies that judge them behave as for any INSERT.

-- +goose Up
CALL pgrealtime_meta.remember_function('send', 'realtime.report_failure(text, text, text)');
-- +goose StatementBegin
CREATE OR REPLACE FUNCTION realtime.report_failure(action text, code text, cause text) RETURNS void
LANGUAGE plpgsql AS $$
DECLARE
  message text := format('%s failed: %s', action, cause);
  hint text := CASE
    WHEN code = '42501' THEN format(
      'Make the calling function SECURITY DEFINER, or give %I the INSERT grant and an INSERT policy on realtime.messages.',
      current_user)
    WHEN code = '25006' THEN 'Call it in a transaction that may write.'
    WHEN code LIKE '22%' THEN 'Check the arguments, and any cast in the policies of realtime.messages.'
    ELSE 'Run `pgrealtime doctor`.'
  END;
BEGIN
  IF lower(current_setting('realtime.strict', true)) IN ('on', 'true', 'yes', '1') THEN
    RAISE EXCEPTION USING MESSAGE = message, ERRCODE = code, HINT = hint;
  END IF;
  RAISE WARNING USING MESSAGE = message, ERRCODE = code, HINT = hint;
END
$$;
-- +goose StatementEnd

CALL pgrealtime_meta.remember_function('send', 'realtime.send(jsonb, text, text, boolean)');
-- +goose StatementBegin
CREATE OR REPLACE FUNCTION realtime.send(
  payload jsonb, event text, topic text,
  private boolean DEFAULT (lower(current_setting('realtime.default_private', true)) = ANY ('{off,false,no,0}')) IS NOT TRUE
) RETURNS void
LANGUAGE plpgsql AS $$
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
$$;
-- +goose StatementEnd

CALL pgrealtime_meta.remember_function('send', 'realtime.send_binary(bytea, text, text, boolean)');
-- +goose StatementBegin
CREATE OR REPLACE FUNCTION realtime.send_binary(
  payload bytea, event text, topic text,
  private boolean DEFAULT (lower(current_setting('realtime.default_private', true)) = ANY ('{off,false,no,0}')) IS NOT TRUE
) RETURNS void
LANGUAGE plpgsql AS $$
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
$$;
-- +goose StatementEnd

CALL pgrealtime_meta.remember_function('send', 'realtime.broadcast_changes(text, text, text, text, text, record, record, text)');
-- +goose StatementBegin
CREATE OR REPLACE FUNCTION realtime.broadcast_changes(
  topic_name text, event_name text, operation text, table_name text, table_schema text,
  new record, old record, level text DEFAULT 'topic'
) RETURNS void
LANGUAGE plpgsql AS $$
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
$$;
-- +goose StatementEnd

-- Default privileges may withhold this, and a refused call would abort its transaction.
GRANT EXECUTE ON FUNCTION
  realtime.report_failure(text, text, text),
  realtime.send(jsonb, text, text, boolean),
  realtime.send_binary(bytea, text, text, boolean),
  realtime.broadcast_changes(text, text, text, text, text, record, record, text)
TO PUBLIC;

-- +goose Down
CALL pgrealtime_meta.revert('send');
