-- Generated from migrations/ by `go test ./sql/realtime -update`. Do not edit.

CREATE SCHEMA auth;
GRANT USAGE ON SCHEMA auth TO PUBLIC;
