-- realtime.messages, new or adopted in place. Adoption changes only the
-- catalog: no table is rewritten, scanned or indexed.

-- +goose Up
-- A statement that waits for a lock makes the application's sends wait too.
SET LOCAL lock_timeout = '200ms';

-- +goose StatementBegin
DO $$
DECLARE
  owners text;
  handover text;
BEGIN
  IF to_regnamespace('realtime') IS NULL THEN
    CREATE SCHEMA realtime;
    -- With this, a send by a role that lacks a grant warns instead of failing.
    GRANT USAGE ON SCHEMA realtime TO PUBLIC;
    CALL pgrealtime_meta.remember('messages', 'schema realtime', 'DROP SCHEMA IF EXISTS realtime');
  END IF;

  WITH needed (owner, object) AS (
    SELECT nspowner, 'SCHEMA realtime' FROM pg_namespace WHERE nspname = 'realtime'
    UNION ALL
    SELECT relowner, format('TABLE realtime.%I', relname) FROM pg_class
    WHERE relnamespace = to_regnamespace('realtime') AND relkind IN ('r', 'p') AND relname ~ '^messages($|_)'
    UNION ALL
    SELECT proowner, format('FUNCTION realtime.%I(%s)', proname, oidvectortypes(proargtypes)) FROM pg_proc
    WHERE pronamespace = to_regnamespace('realtime') AND proname IN ('send', 'send_binary', 'broadcast_changes', 'topic')
  )
  SELECT string_agg(DISTINCT owner::regrole::text, ', '),
    -- Membership in a superuser is too much to ask for.
    CASE WHEN bool_or(rolsuper) OR NOT (SELECT rolinherit FROM pg_roles WHERE rolname = current_user)
      THEN string_agg(format('ALTER %s OWNER TO %I;', object, current_user), ' ')
      ELSE format('GRANT %s TO %I;', string_agg(DISTINCT owner::regrole::text, ', '), current_user)
    END
  INTO owners, handover
  FROM needed JOIN pg_roles ON pg_roles.oid = owner
  WHERE NOT pg_has_role(owner, 'USAGE');

  IF owners IS NOT NULL THEN
    RAISE insufficient_privilege USING
      MESSAGE = format('the realtime schema belongs to %s, so %I cannot adopt it', owners, current_user),
      HINT = 'Have an administrator run: ' || handover;
  END IF;
END
$$;
-- +goose StatementEnd

-- It comes before the table, so that it goes after the policies that call it.
CALL pgrealtime_meta.remember_function('messages', 'realtime.topic()');
-- +goose StatementBegin
CREATE OR REPLACE FUNCTION realtime.topic() RETURNS text
LANGUAGE sql STABLE PARALLEL SAFE AS $$
  SELECT nullif(current_setting('realtime.topic', true), '')
$$;
-- +goose StatementEnd
GRANT EXECUTE ON FUNCTION realtime.topic() TO PUBLIC;

-- Supabase's table. What follows brings it, or a found one, up to ours.
-- +goose StatementBegin
DO $$
DECLARE
  lacking text;
BEGIN
  IF to_regclass('realtime.messages') IS NULL THEN
    CREATE TABLE realtime.messages (
      id uuid NOT NULL DEFAULT gen_random_uuid(),
      topic text NOT NULL,
      extension text NOT NULL,
      event text,
      payload jsonb,
      binary_payload bytea,
      private boolean DEFAULT false,
      inserted_at timestamp NOT NULL,
      updated_at timestamp NOT NULL,
      PRIMARY KEY (id, inserted_at)
    ) PARTITION BY RANGE (inserted_at);
    CALL pgrealtime_meta.remember('messages', 'table realtime.messages', 'DROP TABLE IF EXISTS realtime.messages');
  END IF;

  SELECT string_agg(name || ' ' || type, ', ') INTO lacking
  FROM (VALUES ('id', 'uuid'), ('topic', 'text'), ('extension', 'text'), ('event', 'text'), ('payload', 'jsonb'),
    ('private', 'boolean'), ('inserted_at', 'timestamp'), ('updated_at', 'timestamp')) AS wanted (name, type)
  WHERE NOT EXISTS (
    SELECT FROM pg_attribute WHERE attrelid = 'realtime.messages'::regclass AND attname = name AND atttypid = type::regtype);
  IF lacking IS NOT NULL THEN
    RAISE invalid_table_definition USING
      MESSAGE = 'realtime.messages cannot be adopted, because it lacks the columns ' || lacking,
      HINT = 'Move it aside, then create its policies again on the new table: ALTER TABLE realtime.messages RENAME TO old_messages;';
  END IF;
END
$$;
-- +goose StatementEnd

-- +goose StatementBegin
DO $$
DECLARE
  messages regclass := 'realtime.messages';
  item record;
BEGIN
  FOR item IN
    SELECT * FROM (VALUES ('binary_payload', 'bytea'), ('seq', 'bigint'), ('expires_at', 'timestamp')) AS wanted (name, type)
    WHERE NOT EXISTS (SELECT FROM pg_attribute WHERE attrelid = messages AND attname = name)
    ORDER BY name
  LOOP
    EXECUTE format('ALTER TABLE realtime.messages ADD COLUMN %I %s', item.name, item.type);
    CALL pgrealtime_meta.remember('messages', 'column ' || item.name,
      format('ALTER TABLE IF EXISTS realtime.messages DROP COLUMN IF EXISTS %I', item.name));
  END LOOP;

  -- The sequence goes with its column. Whoever may insert needs it.
  CREATE SEQUENCE IF NOT EXISTS realtime.messages_seq;
  EXECUTE format('ALTER SEQUENCE realtime.messages_seq OWNER TO %s', (SELECT relowner::regrole FROM pg_class WHERE oid = messages));
  ALTER SEQUENCE realtime.messages_seq OWNED BY realtime.messages.seq;
  GRANT USAGE ON SEQUENCE realtime.messages_seq TO PUBLIC;
  ALTER TABLE realtime.messages ALTER seq SET DEFAULT nextval('realtime.messages_seq');

  -- A bare now() would be stored in the session's time zone.
  FOR item IN
    SELECT attname, coalesce('SET DEFAULT ' || pg_get_expr(adbin, adrelid), 'DROP DEFAULT') AS undo
    FROM pg_attribute LEFT JOIN pg_attrdef ON (adrelid, adnum) = (attrelid, attnum)
    WHERE attrelid = messages AND attname IN ('inserted_at', 'updated_at')
  LOOP
    CALL pgrealtime_meta.remember('messages', 'default of ' || item.attname,
      format('ALTER TABLE IF EXISTS realtime.messages ALTER %I %s', item.attname, item.undo));
    EXECUTE format($sql$ALTER TABLE realtime.messages ALTER %I SET DEFAULT timezone('UTC', now())$sql$, item.attname);
  END LOOP;

  -- ONLY spares the partitions that were found. They expire within days, and new ones get the indexes.
  CREATE INDEX IF NOT EXISTS messages_replay_index ON ONLY realtime.messages (topic, inserted_at, seq);
  CREATE INDEX IF NOT EXISTS messages_expiry_index ON ONLY realtime.messages (expires_at) WHERE expires_at IS NOT NULL;

  IF EXISTS (SELECT FROM pg_partitioned_table WHERE partrelid = messages AND partdefid = 0) THEN
    CREATE TABLE realtime.messages_default PARTITION OF realtime.messages DEFAULT;
    EXECUTE format('ALTER TABLE realtime.messages_default OWNER TO %s', (SELECT relowner::regrole FROM pg_class WHERE oid = messages));
    CALL pgrealtime_meta.remember('messages', 'table realtime.messages_default', 'DROP TABLE IF EXISTS realtime.messages_default');
  END IF;

  -- A partition has no policy, so a grant on it opens no way around the parent's.
  FOR item IN
    SELECT format('%s.%I', relnamespace::regnamespace, relname) AS name FROM pg_class
    WHERE NOT relrowsecurity AND (oid = messages OR oid IN (SELECT relid FROM pg_partition_tree(messages)))
  LOOP
    EXECUTE format('ALTER TABLE %s ENABLE ROW LEVEL SECURITY', item.name);
    CALL pgrealtime_meta.remember('messages', 'row security of ' || item.name,
      format('ALTER TABLE IF EXISTS %s DISABLE ROW LEVEL SECURITY', item.name));
  END LOOP;

  FOR item IN
    SELECT name, privilege, object
    FROM unnest(ARRAY['anon', 'authenticated', 'service_role']) AS name,
      (VALUES ('USAGE', 'SCHEMA realtime'), ('SELECT', 'realtime.messages'), ('INSERT', 'realtime.messages')) AS wanted (privilege, object)
    WHERE NOT CASE privilege
      WHEN 'USAGE' THEN has_schema_privilege(name, 'realtime', privilege)
      ELSE has_table_privilege(name, messages, privilege) END
  LOOP
    EXECUTE format('GRANT %s ON %s TO %I', item.privilege, item.object, item.name);
    CALL pgrealtime_meta.remember('messages', format('%s for %s', item.privilege, item.name),
      format('REVOKE %s ON %s FROM %I', item.privilege, item.object, item.name));
  END LOOP;

  IF NOT (SELECT rolbypassrls FROM pg_roles WHERE rolname = 'service_role')
    AND NOT EXISTS (SELECT FROM pg_policy WHERE polrelid = messages AND polname = 'pgrealtime_service_role')
  THEN
    CREATE POLICY pgrealtime_service_role ON realtime.messages TO service_role USING (true) WITH CHECK (true);
    CALL pgrealtime_meta.remember('messages', 'policy pgrealtime_service_role',
      'DROP POLICY IF EXISTS pgrealtime_service_role ON realtime.messages');
  END IF;
END
$$;
-- +goose StatementEnd

-- +goose Down
CALL pgrealtime_meta.revert('messages');
