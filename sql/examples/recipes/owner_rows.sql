create table notes (
  id bigint generated always as identity primary key,
  owner uuid not null default auth.uid(),
  body text not null
);

grant select on notes to authenticated;
alter table notes enable row level security;

create policy "owners read their notes" on notes
  for select to authenticated
  using (owner = (select auth.uid()));

alter table notes replica identity full;
alter publication supabase_realtime add table notes;
