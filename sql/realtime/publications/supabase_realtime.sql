-- Generated from migrations/ by `go test ./sql/realtime -update`. Do not edit.

CREATE PUBLICATION supabase_realtime
  WITH (publish = 'insert, update, delete, truncate', publish_via_partition_root = false);
