-- Generated from migrations/ by `go test ./sql/realtime -update`. Do not edit.

CREATE OR REPLACE FUNCTION realtime.report_failure(action text, code text, cause text)
 RETURNS void
 LANGUAGE plpgsql
AS $function$
DECLARE
  message text := format('%s failed: %s', action, cause);
  hint text := CASE
    WHEN code = '42501' THEN format(
      'Make the calling function SECURITY DEFINER, or give %I the INSERT grant and an INSERT policy on realtime.messages.',
      current_user)
    WHEN code = '25006' THEN 'Call it in a transaction that may write.'
    WHEN code LIKE '22%' THEN 'Check the arguments, and any cast in the policies of realtime.messages.'
    ELSE 'Run `pgrealtime doctor`.'
  END;
BEGIN
  IF lower(current_setting('realtime.strict', true)) IN ('on', 'true', 'yes', '1') THEN
    RAISE EXCEPTION USING MESSAGE = message, ERRCODE = code, HINT = hint;
  END IF;
  RAISE WARNING USING MESSAGE = message, ERRCODE = code, HINT = hint;
END
$function$;
GRANT EXECUTE ON FUNCTION realtime.report_failure(text,text,text) TO PUBLIC;
