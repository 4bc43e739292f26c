-- Generated from migrations/ by `go test ./sql/realtime -update`. Do not edit.

CREATE TABLE realtime.messages (
  id uuid NOT NULL DEFAULT gen_random_uuid(),
  topic text NOT NULL,
  extension text NOT NULL,
  event text,
  payload jsonb,
  binary_payload bytea,
  private boolean DEFAULT false,
  inserted_at timestamp without time zone NOT NULL DEFAULT timezone('UTC'::text, now()),
  updated_at timestamp without time zone NOT NULL DEFAULT timezone('UTC'::text, now()),
  expires_at timestamp without time zone,
  seq bigint DEFAULT nextval('realtime.messages_seq'::regclass),
  PRIMARY KEY (id, inserted_at)
) PARTITION BY RANGE (inserted_at);
CREATE INDEX messages_expiry_index ON ONLY realtime.messages USING btree (expires_at) WHERE (expires_at IS NOT NULL);
CREATE INDEX messages_replay_index ON ONLY realtime.messages USING btree (topic, inserted_at, seq);
ALTER TABLE realtime.messages ENABLE ROW LEVEL SECURITY;
GRANT INSERT, SELECT ON TABLE realtime.messages TO anon;
GRANT INSERT, SELECT ON TABLE realtime.messages TO authenticated;
GRANT INSERT, SELECT ON TABLE realtime.messages TO service_role;
