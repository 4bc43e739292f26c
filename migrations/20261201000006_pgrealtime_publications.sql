-- pgrealtime_messages is ours, and is mended at every start. supabase_realtime
-- is the application's: it lists the tables whose changes clients may follow.

-- +goose Up
-- It needs no privilege while the publication is in order.
-- +goose StatementBegin
CREATE OR REPLACE PROCEDURE pgrealtime_meta.mend_publication()
LANGUAGE plpgsql SET lock_timeout = '200ms' AS $$
DECLARE
  publication pg_publication;
BEGIN
  SELECT * INTO publication FROM pg_publication WHERE pubname = 'pgrealtime_messages';
  IF publication.puballtables THEN
    DROP PUBLICATION pgrealtime_messages;
  END IF;
  IF publication.puballtables IS NOT FALSE THEN
    CREATE PUBLICATION pgrealtime_messages FOR TABLE realtime.messages, realtime.signals
      WITH (publish = 'insert', publish_via_partition_root = true);
    RETURN;
  END IF;

  IF NOT (publication.pubinsert AND publication.pubviaroot)
    OR publication.pubupdate OR publication.pubdelete OR publication.pubtruncate
  THEN
    ALTER PUBLICATION pgrealtime_messages SET (publish = 'insert', publish_via_partition_root = true);
  END IF;
  IF (
    SELECT count(*) <> 2 OR NOT bool_and(
      relnamespace = to_regnamespace('realtime') AND relname IN ('messages', 'signals') AND prqual IS NULL AND prattrs IS NULL)
    FROM pg_publication_rel JOIN pg_class ON pg_class.oid = prrelid WHERE prpubid = publication.oid
  ) THEN
    ALTER PUBLICATION pgrealtime_messages SET TABLE realtime.messages, realtime.signals;
  END IF;
END
$$;
-- +goose StatementEnd
GRANT EXECUTE ON PROCEDURE pgrealtime_meta.mend_publication() TO PUBLIC;
CALL pgrealtime_meta.mend_publication();

-- +goose StatementBegin
DO $$
BEGIN
  IF NOT EXISTS (SELECT FROM pg_publication WHERE pubname = 'supabase_realtime') THEN
    CREATE PUBLICATION supabase_realtime;
    CALL pgrealtime_meta.remember('publications', 'publication supabase_realtime', 'DROP PUBLICATION IF EXISTS supabase_realtime');
  END IF;
END
$$;
-- +goose StatementEnd

-- +goose Down
CALL pgrealtime_meta.revert('publications');
DROP PUBLICATION IF EXISTS pgrealtime_messages;
DROP PROCEDURE pgrealtime_meta.mend_publication;
