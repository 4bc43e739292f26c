-- Generated from migrations/ by `go test ./sql/realtime -update`. Do not edit.

CREATE PUBLICATION pgrealtime_messages FOR TABLE realtime.messages, realtime.signals
  WITH (publish = 'insert', publish_via_partition_root = true);
