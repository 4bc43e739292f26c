import assert from 'node:assert/strict'
import { test } from 'node:test'
import { connect, events, fresh, patient, refused, sql, table } from './support.js'

const open = { equals: { status: 'open' } }
const ownerPolicy = `alter table $t replica identity full, enable row level security;
  create policy own on $t for select using (owner = auth.uid())`

test('a create, an update and a delete have the fields of both versions', patient, async (t) => {
  const name = await table()
  const room = await (await connect(t)).subscribe(name)
  const start = Date.now()
  await sql(`select realtime.set_volatile('{"by": "import"}'); insert into ${name} values (1, null, 'open', 'a')`)
  await sql(`update ${name} set body = 'b'; delete from ${name}`)
  const [created, updated, deleted] = await room.expect('create in 1', 'update in 1', 'delete out 1')

  const { timestamp, requestId, node, ...rest } = created
  assert.deepEqual(rest, {
    type: 'document', room: `${room.roomId}-311`, status: 200, index: 'public', collection: name,
    controller: 'document', action: 'create', event: 'write', scope: 'in', state: 'done', protocol: 'postgres',
    volatile: { by: 'import' }, result: { _id: '1', _source: { id: 1, owner: null, status: 'open', body: 'a' } },
  })
  assert.ok(timestamp >= start && timestamp <= Date.now() && node && requestId !== updated.requestId)
  assert.deepEqual([updated.volatile, updated.result._updatedFields, updated.result._source.body], [null, ['body'], 'b'])
  assert.deepEqual([deleted.event, deleted.result._source.body], ['delete', 'b'])
})

test('rows enter and leave a filter, and scope picks the direction', patient, async (t) => {
  const name = await table()
  const user = await connect(t)
  const [all, entering, leaving] = await Promise.all(['all', 'in', 'out'].map((scope) => user.subscribe(name, open, { scope })))
  await sql(`
    insert into ${name} (id, status) values (1, 'new');
    update ${name} set status = 'open'; update ${name} set body = 'x'; update ${name} set status = 'done';
    update ${name} set body = 'y'; delete from ${name};
    insert into ${name} (id, status) values (2, 'open'); update ${name} set id = 3; delete from ${name}`)
  const got = await all.expect('update in 1', 'update in 1', 'update out 1', 'create in 2', 'update out 2', 'update in 3', 'delete out 3')
  assert.equal(got[2].result._source.status, 'done')
  await entering.expect('update in 1', 'update in 1', 'create in 2', 'update in 3')
  await leaving.expect('update out 1', 'update out 2', 'delete out 3')
})

test('without whole old rows only deletes leave, unless their key rules it out', patient, async (t) => {
  const name = await table('')
  const user = await connect(t)
  const byStatus = await user.subscribe(name, open)
  const byId = await user.subscribe(name, { ids: { values: ['2'] } }, { scope: 'out' })
  await sql(`insert into ${name} (id, status) values (1, 'open'), (2, 'open'); update ${name} set status = 'done';
    delete from ${name} where id = 1; delete from ${name}`)
  const [, , deleted] = await byStatus.expect('create in 1', 'create in 2', 'delete out 1')
  assert.deepEqual([deleted.partial, deleted.result._source], [true, { id: 1 }])
  await byId.expect('delete out 2')
})

test('a policy hides rows, and a row that leaves it shows only its old version', patient, async (t) => {
  const name = await table(ownerPolicy)
  const [a, b] = [await connect(t), await connect(t)]
  const [first, second] = [await a.subscribe(name), await b.subscribe(name)]
  await sql(`insert into ${name} values (1, '${a.id}', 'open', 'for a');
    update ${name} set owner = '${b.id}', body = 'for b'; delete from ${name};
    insert into ${name} (id, owner) values (2, '${a.id}')`)
  const [, left] = await first.expect('create in 1', 'update out 1', 'create in 2')
  assert.deepEqual(left.result, { _id: '1', _source: { id: 1, owner: a.id, status: 'open', body: 'for a' } })
  const [entered] = await second.expect('update in 1', 'delete out 1')
  assert.equal(entered.result._updatedFields, undefined)
})

test('a column that is not granted is not sent, and no filter can probe it', patient, async (t) => {
  const name = await table('alter table $t replica identity full; revoke select on $t from authenticated; grant select (id, status) on $t to authenticated')
  const user = await connect(t)
  const all = await user.subscribe(name)
  const probe = await user.subscribe(name, { or: [{ equals: { body: 'secret' } }, { equals: { id: 2 } }] })
  await sql(`insert into ${name} values (1, null, 'open', 'secret'); update ${name} set body = 'other'; insert into ${name} values (2)`)
  const [created, updated] = await all.expect('create in 1', 'update in 1')
  assert.deepEqual([created.result._source, updated.result._updatedFields], [{ id: 1, status: 'open' }, []])
  await probe.expect('create in 2')
})

test('an anonymous connection has the rights of anon', patient, async (t) => {
  const [closed, shared] = [await table(), await table(`grant select on $t to anon; alter table $t enable row level security;
    create policy shown on $t for select to anon using (status = 'open')`)]
  const guest = await connect(t, { anonymous: true })
  await refused(guest.subscribe(closed), 401, 'security.rights.unauthorized', /GRANT SELECT/)
  await refused(guest.publish(shared, {}), 401, 'security.rights.unauthorized')
  const room = await guest.subscribe(shared)
  await refused(guest.count(room.roomId), 401, 'security.rights.unauthorized')
  await sql(`insert into ${shared} (id, status) values (1, 'draft'), (2, 'open')`)
  await room.expect('create in 2')
})

test('a room that could hear nothing is refused with the fix', patient, async (t) => {
  const user = await connect(t)
  await refused(user.subscribe(fresh()), 403, 'security.rights.forbidden', /there is no table/)
  await refused(user.subscribe(await table('alter publication supabase_realtime drop table $t')), 403, 'security.rights.forbidden', /ALTER PUBLICATION/)
  await refused(user.subscribe('*'), 400, 'api.assert.invalid_argument', /wildcards/)
})

test('a revoked grant is reported, and rows return with it', patient, async (t) => {
  const name = await table()
  const user = await connect(t)
  const room = await user.subscribe(name)
  const errors = events(user.kuzzle, 'queryError')
  await sql(`revoke select on ${name} from authenticated; insert into ${name} values (1)`)
  const { error, request } = await errors()
  assert.deepEqual([error.id, request.roomId], ['security.rights.forbidden', room.roomId])
  await sql(`grant select on ${name} to authenticated; insert into ${name} values (2)`)
  await room.expect('create in 2')
})

test('_id is the key as text', patient, async (t) => {
  const user = await connect(t)
  const key = (columns) => `alter table $t drop constraint $t_pkey${columns && `, add primary key (${columns})`}`
  for (const [columns, id] of [['id', '9007199254740993'], ['status', 'a"b'], ['id, status', '[9007199254740993,"a\\"b"]'], ['', null]]) {
    const name = await table(key(columns))
    const room = await user.subscribe(name, id ? { ids: { values: [id] } } : {})
    await sql(`insert into ${name} (id, status) values (9007199254740993, 'a"b')`)
    assert.equal((await room.next()).result._id, id)
  }
})

test('every keyword selects rows', patient, async (t) => {
  const name = await table('alter table $t add tags text[], add data jsonb')
  const user = await connect(t)
  const cases = [
    [{ equals: { 'data.size.cm': 2 } }, 2], [{ in: { status: ['done', 'gone'] } }, 2], [{ exists: 'tags["y"]' }, 2],
    [{ missing: { field: 'data.size' } }, 3], [{ range: { id: { gt: 1, lte: 2 } } }, 2],
    [{ regexp: { status: { value: '^DO', flags: 'i' } } }, 2], [{ match: { data: { size: { cm: 2 } }, tags: ['y'] } }, 2],
    [{ select: { field: 'tags', index: -1, query: { equals: { value: 'y' } } } }, 2], [{ not: open }, 2],
    [{ and: [{ not: open }, { equals: { tags: null } }] }, 3], [{ or: [{ nothing: {} }, { ids: { values: ['3'] } }] }, 3],
    [{ bool: { must_not: [open], should: [{ equals: { id: 1 } }, { equals: { id: 3 } }] } }, 3],
  ]
  const rooms = await Promise.all(cases.map(([filter]) => user.subscribe(name, filter)))
  await sql(`insert into ${name} (id, status, tags, data) values
    (1, 'open', '{x}', '{"size": {"cm": 1}}'), (2, 'done', '{x,y}', '{"size": {"cm": 2, "kg": 1}}'), (3, null, null, '{}')`)
  for (const [i, room] of rooms.entries()) await room.expect(`create in ${cases[i][1]}`)
})
