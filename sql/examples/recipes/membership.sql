create table team_members (
  user_id uuid,
  team_id bigint,
  primary key (user_id, team_id)
);

create function on_own_team_topic() returns boolean
language sql stable security definer set search_path = '' as $$
  select exists (
    select from public.team_members
    where user_id = auth.uid() and 'team:' || team_id = realtime.topic()
  )
$$;

create policy "members hear their team" on realtime.messages
  for select to authenticated
  using (extension = 'broadcast' and (select on_own_team_topic()));

create policy "members send to their team" on realtime.messages
  for insert to authenticated
  with check (extension = 'broadcast' and (select on_own_team_topic()));
