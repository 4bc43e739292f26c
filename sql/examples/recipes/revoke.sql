create function revoke_team_member() returns trigger
language plpgsql security definer set search_path = '' as $$
begin
  perform realtime.reauthorize('team:' || old.team_id, old.user_id::text);
  return null;
end $$;

create trigger revoke_team_member after update or delete on team_members
  for each row execute function revoke_team_member();
