-- Generated from migrations/ by `go test ./sql/realtime -update`. Do not edit.

CREATE SCHEMA realtime;
GRANT USAGE ON SCHEMA realtime TO PUBLIC;
