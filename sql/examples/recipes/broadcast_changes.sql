create table tasks (
  id bigint generated always as identity primary key,
  team_id bigint not null,
  title text not null
);

create function broadcast_task() returns trigger
language plpgsql security definer set search_path = '' as $$
begin
  if old.team_id <> new.team_id then
    -- A task that moves: each team hears only its own version of the row.
    perform realtime.broadcast_changes(
      'team:' || old.team_id, 'DELETE', 'DELETE', tg_table_name, tg_table_schema, null::public.tasks, old);
    perform realtime.broadcast_changes(
      'team:' || new.team_id, 'INSERT', 'INSERT', tg_table_name, tg_table_schema, new, null::public.tasks);
  else
    perform realtime.broadcast_changes(
      'team:' || coalesce(new.team_id, old.team_id), tg_op, tg_op, tg_table_name, tg_table_schema, new, old);
  end if;
  return null;
end $$;

create trigger broadcast_task after insert or update or delete on tasks
  for each row execute function broadcast_task();
