-- The roles that tokens name and the helpers that policies call, each only
-- where it is missing.

-- +goose Up
-- +goose StatementBegin
DO $$
DECLARE
  -- From PostgreSQL 16 on, membership alone does not allow SET ROLE.
  may_switch text := CASE WHEN current_setting('server_version_num')::int >= 160000 THEN 'SET' ELSE 'MEMBER' END;
  name text;
  for_administrator text[] := '{}';
BEGIN
  FOREACH name IN ARRAY ARRAY['anon', 'authenticated', 'service_role'] LOOP
    IF to_regrole(name) IS NULL THEN
      BEGIN
        EXECUTE format('CREATE ROLE %I NOLOGIN NOINHERIT', name);
        CALL pgrealtime_meta.remember('roles', 'role ' || name, format('DROP ROLE IF EXISTS %I', name));
        IF name = 'service_role' THEN
          BEGIN
            ALTER ROLE service_role BYPASSRLS;
          EXCEPTION WHEN insufficient_privilege THEN
            NULL; -- A policy admits it to realtime.messages instead.
          END;
        END IF;
      EXCEPTION
        WHEN duplicate_object OR unique_violation THEN
          NULL; -- Roles are cluster-wide, and another database was quicker.
        WHEN insufficient_privilege THEN
          for_administrator := for_administrator || format('CREATE ROLE %I NOLOGIN NOINHERIT%s ROLE %I;',
            name, CASE name WHEN 'service_role' THEN ' BYPASSRLS' END, current_user);
      END;
    END IF;
  END LOOP;

  FOR name IN
    SELECT rolname FROM pg_roles
    WHERE rolname IN ('anon', 'authenticated', 'service_role') AND NOT pg_has_role(oid, may_switch)
  LOOP
    BEGIN
      EXECUTE format('GRANT %I TO %I', name, current_user);
    EXCEPTION
      WHEN unique_violation THEN
        NULL;
      WHEN insufficient_privilege THEN
        for_administrator := for_administrator || format('GRANT %I TO %I;', name, current_user);
    END;
  END LOOP;

  IF for_administrator <> '{}' THEN
    RAISE insufficient_privilege USING
      MESSAGE = format('%I cannot switch to the roles anon, authenticated and service_role', current_user),
      HINT = 'Have an administrator run: ' || array_to_string(for_administrator, ' ');
  END IF;
END
$$;
-- +goose StatementEnd

-- +goose StatementBegin
DO $do$
DECLARE
  helper record;
BEGIN
  IF to_regnamespace('auth') IS NULL THEN
    CREATE SCHEMA auth;
    GRANT USAGE ON SCHEMA auth TO PUBLIC;
    CALL pgrealtime_meta.remember('roles', 'schema auth', 'DROP SCHEMA IF EXISTS auth');
  END IF;

  -- A setting that was set and cleared reads '', not NULL.
  FOR helper IN
    SELECT * FROM (VALUES
      ('jwt', 'jsonb', $$
  SELECT nullif(current_setting('request.jwt.claims', true), '')::jsonb
$$),
      ('uid', 'uuid', $$
  SELECT coalesce(
    nullif(current_setting('request.jwt.claim.sub', true), ''),
    nullif(current_setting('request.jwt.claims', true), '')::jsonb ->> 'sub'
  )::uuid
$$),
      ('role', 'text', $$
  SELECT coalesce(
    nullif(current_setting('request.jwt.claim.role', true), ''),
    nullif(current_setting('request.jwt.claims', true), '')::jsonb ->> 'role'
  )
$$)
    ) AS wanted (name, result, body)
    WHERE NOT EXISTS (
      SELECT FROM pg_proc WHERE pronamespace = to_regnamespace('auth') AND proname = wanted.name AND pronargs = 0)
  LOOP
    IF NOT has_schema_privilege('auth', 'CREATE') OR NOT has_schema_privilege('auth', 'USAGE') THEN
      RAISE insufficient_privilege USING
        MESSAGE = format('auth.%s() is missing, and %I may not create it', helper.name, current_user),
        HINT = format('Have an administrator run: GRANT USAGE, CREATE ON SCHEMA auth TO %I;', current_user);
    END IF;
    CALL pgrealtime_meta.remember_function('roles', format('auth.%s()', helper.name));
    EXECUTE format('CREATE FUNCTION auth.%I() RETURNS %s LANGUAGE sql STABLE PARALLEL SAFE AS %L',
      helper.name, helper.result, helper.body);
    EXECUTE format('GRANT EXECUTE ON FUNCTION auth.%I() TO PUBLIC', helper.name);
  END LOOP;
END
$do$;
-- +goose StatementEnd

-- +goose Down
CALL pgrealtime_meta.revert('roles');
