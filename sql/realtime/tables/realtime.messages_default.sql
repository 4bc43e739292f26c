-- Generated from migrations/ by `go test ./sql/realtime -update`. Do not edit.

CREATE TABLE realtime.messages_default PARTITION OF realtime.messages DEFAULT;
ALTER TABLE realtime.messages_default ENABLE ROW LEVEL SECURITY;
