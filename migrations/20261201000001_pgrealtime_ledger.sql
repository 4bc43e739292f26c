-- pgrealtime may find roles, helpers or a whole realtime schema in place. The
-- ledger records how to undo each thing that a migration really did, so that
-- going down removes those and leaves the rest as it was found.

-- +goose Up
CREATE SCHEMA IF NOT EXISTS pgrealtime_meta;
GRANT USAGE ON SCHEMA pgrealtime_meta TO PUBLIC;

CREATE TABLE IF NOT EXISTS pgrealtime_meta.ledger (
  position integer GENERATED ALWAYS AS IDENTITY,
  step text NOT NULL,
  object text NOT NULL,
  undo text NOT NULL,
  PRIMARY KEY (step, object)
);
-- Whoever writes here runs SQL as the one who goes down, so default privileges must not open it.
ALTER TABLE pgrealtime_meta.ledger ENABLE ROW LEVEL SECURITY;
-- +goose StatementBegin
DO $$
DECLARE
  grantee text;
BEGIN
  FOR grantee IN
    SELECT DISTINCT CASE acl.grantee WHEN 0 THEN 'PUBLIC' ELSE acl.grantee::regrole::text END
    FROM pg_class, aclexplode(relacl) AS acl WHERE oid = 'pgrealtime_meta.ledger'::regclass AND acl.grantee <> relowner
  LOOP
    EXECUTE 'REVOKE ALL ON pgrealtime_meta.ledger FROM ' || grantee;
  END LOOP;
END
$$;
-- +goose StatementEnd

-- The first record of an object stands, so a migration can run twice.
-- +goose StatementBegin
CREATE OR REPLACE PROCEDURE pgrealtime_meta.remember(step text, object text, undo text)
LANGUAGE sql AS $$
  INSERT INTO pgrealtime_meta.ledger (step, object, undo) VALUES ($1, $2, $3) ON CONFLICT DO NOTHING
$$;
-- +goose StatementEnd

-- Precedes CREATE OR REPLACE FUNCTION: going down restores the earlier definition, if any.
-- +goose StatementBegin
CREATE OR REPLACE PROCEDURE pgrealtime_meta.remember_function(step text, signature text)
LANGUAGE plpgsql AS $$
DECLARE
  undo text := coalesce(pg_get_functiondef(to_regprocedure(signature)), 'DROP FUNCTION IF EXISTS ' || signature);
BEGIN
  CALL pgrealtime_meta.remember(step, 'function ' || signature, undo);
END
$$;
-- +goose StatementEnd

-- Nothing cascades: an object that the application has come to depend on stays.
-- +goose StatementBegin
CREATE OR REPLACE PROCEDURE pgrealtime_meta.revert(step text)
LANGUAGE plpgsql SET lock_timeout = '200ms' AS $$
DECLARE
  entry record;
  detail text;
BEGIN
  FOR entry IN SELECT * FROM pgrealtime_meta.ledger l WHERE l.step = revert.step ORDER BY l.position DESC LOOP
    BEGIN
      EXECUTE entry.undo;
    EXCEPTION WHEN dependent_objects_still_exist THEN
      GET STACKED DIAGNOSTICS detail = PG_EXCEPTION_DETAIL;
      RAISE WARNING 'kept %, which is still in use', entry.object USING DETAIL = detail;
    END;
  END LOOP;
  DELETE FROM pgrealtime_meta.ledger l WHERE l.step = revert.step;
END
$$;
-- +goose StatementEnd

-- +goose Down
DROP PROCEDURE pgrealtime_meta.revert, pgrealtime_meta.remember_function, pgrealtime_meta.remember;
DROP TABLE pgrealtime_meta.ledger;
