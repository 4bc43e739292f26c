-- Generated from migrations/ by `go test ./sql/realtime -update`. Do not edit.

CREATE SEQUENCE realtime.messages_seq OWNED BY realtime.messages.seq;
GRANT USAGE ON SEQUENCE realtime.messages_seq TO PUBLIC;
