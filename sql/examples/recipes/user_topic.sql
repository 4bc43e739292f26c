create table notifications (
  id bigint generated always as identity primary key,
  user_id uuid not null,
  body text not null
);

create function notify_user() returns trigger
language plpgsql security definer set search_path = '' as $$
begin
  perform realtime.send(to_jsonb(new), 'notification', 'user:' || new.user_id);
  return null;
end $$;

create trigger notify_user after insert on notifications
  for each row execute function notify_user();

create policy "users hear their own topic" on realtime.messages
  for select to authenticated
  using (extension = 'broadcast' and (select realtime.topic()) = 'user:' || (select auth.uid()));
