-- Signals reach the worker in commit order as inserts into a published table.
-- Any role can forge a logical message, but only these functions write here.

-- +goose Up
CALL pgrealtime_meta.remember('signals', 'table realtime.signals', 'DROP TABLE IF EXISTS realtime.signals');
-- The key is the replica identity that DELETE needs under a FOR ALL TABLES publication.
CREATE TABLE IF NOT EXISTS realtime.signals (
  id bigint GENERATED ALWAYS AS IDENTITY PRIMARY KEY,
  kind text NOT NULL CHECK (kind IN ('reauthorize', 'volatile')),
  topic text,
  sub text,
  data jsonb
);
ALTER TABLE realtime.signals ENABLE ROW LEVEL SECURITY;

-- Both functions delete by ctid and keep off a sequential scan, whose
-- predicate lock would make serializable callers conflict with each other.
CALL pgrealtime_meta.remember_function('signals', 'realtime.reauthorize(text, text)');
-- +goose StatementBegin
CREATE OR REPLACE FUNCTION realtime.reauthorize(topic text DEFAULT NULL, sub text DEFAULT NULL) RETURNS void
LANGUAGE plpgsql SECURITY DEFINER SET search_path = pg_catalog, pg_temp SET enable_seqscan = off AS $$
DECLARE
  written tid;
BEGIN
  INSERT INTO realtime.signals (kind, topic, sub) VALUES ('reauthorize', topic, sub) RETURNING ctid INTO written;
  DELETE FROM realtime.signals WHERE ctid = written;
END
$$;
-- +goose StatementEnd

CALL pgrealtime_meta.remember_function('signals', 'realtime.set_volatile(jsonb)');
-- +goose StatementBegin
CREATE OR REPLACE FUNCTION realtime.set_volatile(data jsonb) RETURNS void
LANGUAGE plpgsql SECURITY DEFINER SET search_path = pg_catalog, pg_temp SET enable_seqscan = off AS $$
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
$$;
-- +goose StatementEnd

-- Default privileges may have granted these to anyone.
REVOKE ALL ON realtime.signals FROM PUBLIC, anon, authenticated, service_role;
REVOKE ALL ON FUNCTION realtime.reauthorize(text, text) FROM PUBLIC, anon, authenticated;
GRANT EXECUTE ON FUNCTION realtime.reauthorize(text, text) TO service_role;
GRANT EXECUTE ON FUNCTION realtime.set_volatile(jsonb) TO PUBLIC;

-- +goose Down
CALL pgrealtime_meta.revert('signals');
