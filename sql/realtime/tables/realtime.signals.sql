-- Generated from migrations/ by `go test ./sql/realtime -update`. Do not edit.

CREATE TABLE realtime.signals (
  id bigint NOT NULL GENERATED ALWAYS AS IDENTITY,
  kind text NOT NULL,
  topic text,
  sub text,
  data jsonb,
  CHECK ((kind = ANY (ARRAY['reauthorize'::text, 'volatile'::text]))),
  PRIMARY KEY (id)
);
ALTER TABLE realtime.signals ENABLE ROW LEVEL SECURITY;
