create policy "members see who is present" on realtime.messages
  for select to authenticated
  using (extension = 'presence' and (select on_own_team_topic()));

create policy "members can be present" on realtime.messages
  for insert to authenticated
  with check (extension = 'presence' and (select on_own_team_topic()));
