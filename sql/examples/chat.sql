-- A chat in which only the members of a room hear it. Alice is a member of the lobby and Bob is not.
-- `drop schema chat cascade` removes all of it, the policies on realtime.messages included.

create schema chat;

create table chat.users (
  id uuid primary key, -- the token's sub
  name text not null unique
);

create table chat.rooms (
  id text primary key
);

create table chat.members (
  user_id uuid references chat.users on delete cascade,
  room text references chat.rooms on delete cascade,
  primary key (user_id, room)
);

create table chat.messages (
  id bigint generated always as identity primary key,
  room text not null references chat.rooms on delete cascade,
  author uuid default auth.uid() references chat.users on delete set null,
  body text not null constraint body_has_1_to_2000_characters check (length(body) between 1 and 2000)
);

-- The tables: members read and write their rooms' messages.

grant usage on schema chat to authenticated;
grant select on chat.members, chat.messages to authenticated;
grant insert (room, body) on chat.messages to authenticated;

alter table chat.members enable row level security;
alter table chat.messages enable row level security;

create policy "users see their own memberships" on chat.members
  for select to authenticated
  using (user_id = (select auth.uid()));

create policy "members read messages" on chat.messages
  for select to authenticated
  using (room in (select m.room from chat.members m where m.user_id = (select auth.uid())));

create policy "members write messages" on chat.messages
  for insert to authenticated
  with check (room in (select m.room from chat.members m where m.user_id = (select auth.uid())));

-- The channel: members of a room may join the private topic room:<id>, send on it and be present.

create policy "chat members receive" on realtime.messages
  for select to authenticated
  using (exists (
    select from chat.members m
    where m.user_id = (select auth.uid()) and 'room:' || m.room = (select realtime.topic())
  ));

create policy "chat members send" on realtime.messages
  for insert to authenticated
  with check (exists (
    select from chat.members m
    where m.user_id = (select auth.uid()) and 'room:' || m.room = (select realtime.topic())
  ));

-- The trigger: a new message goes out on its room's topic when its transaction commits.

create function chat.broadcast_message() returns trigger
language plpgsql security definer set search_path = '' as $$
begin
  perform realtime.send(
    jsonb_build_object(
      'id', new.id,
      'author', (select u.name from chat.users u where u.id = new.author),
      'body', new.body),
    'message',
    'room:' || new.room);
  return null;
end $$;

create trigger broadcast_message after insert on chat.messages
  for each row execute function chat.broadcast_message();

-- Whoever leaves a room hears nothing that commits afterwards.

create function chat.revoke_member() returns trigger
language plpgsql security definer set search_path = '' as $$
begin
  perform realtime.reauthorize('room:' || old.room, old.user_id::text);
  return null;
end $$;

create trigger revoke_member after update or delete on chat.members
  for each row execute function chat.revoke_member();

-- Row changes: subscribers of chat.messages get the rows that "members read messages" shows them.

alter table chat.messages replica identity full;
alter publication supabase_realtime add table chat.messages;

insert into chat.users (id, name) values
  ('a11ce000-0000-4000-8000-000000000001', 'alice'),
  ('b0b00000-0000-4000-8000-000000000002', 'bob');
insert into chat.rooms (id) values ('lobby');
insert into chat.members (user_id, room) select id, 'lobby' from chat.users where name = 'alice';
