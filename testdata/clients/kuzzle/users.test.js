import assert from 'node:assert/strict'
import { test } from 'node:test'
import { allow, connect, fresh, patient, refused, sql, table } from './support.js'

test('users come and go with the count and their volatile', patient, async (t) => {
  const name = fresh()
  const [a, b, c] = [await connect(t, { on: name }), await connect(t, { on: name }), await connect(t, { on: name })]
  const [all, coming, going] = await Promise.all(['all', 'in', 'out'].map((users) => a.subscribe(name, {}, { users })))
  const quiet = await b.subscribe(name, {}, { volatile: { name: 'b' } })
  await b.subscribe(name, {}, { scope: 'none', volatile: { name: 'again' } })
  await c.subscribe(name, { exists: 'elsewhere' })
  await c.subscribe(name)
  assert.equal(await a.count(all.roomId), 3)
  await a.publish(name, {})
  await quiet.expect('publish in null')
  await b.kuzzle.realtime.unsubscribe(all.roomId)
  c.kuzzle.disconnect()

  const [came, , , went] = await all.expect('user in 2', 'user in 3', 'publish in null', 'user out 2', 'user out 1')
  assert.deepEqual([came.controller, came.action, came.protocol, came.index, came.collection, came.volatile.name], ['realtime', 'subscribe', 'websocket', 'public', name, 'b'])
  assert.deepEqual([went.action, went.protocol, went.volatile.name], ['unsubscribe', null, 'b'])
  await coming.expect('user in 2', 'user in 3', 'publish in null')
  await going.expect('publish in null', 'user out 2', 'user out 1')
  assert.equal(await b.count(all.roomId), 1)
})

test('filters that mean the same share a room', patient, async (t) => {
  const name = fresh()
  const [a, b] = [await connect(t, { on: name }), await connect(t, { on: name })]
  const first = await a.subscribe(name, { equals: { status: 'open' } })
  const second = await b.subscribe(name, { bool: { must: [{ in: { status: ['open'] } }] } })
  assert.equal(first.roomId, second.roomId)
  assert.equal(await a.count(first.roomId), 2)
  assert.equal(await a.count('no such room'), 0)
})

test('a crowd is announced one by one', patient, async (t) => {
  const name = fresh()
  const watcher = await connect(t, { on: name })
  const room = await watcher.subscribe(name, {}, { users: 'in' })
  const crowd = await Promise.all(Array.from({ length: 50 }, () => connect(t, { on: name })))
  await Promise.all(crowd.map((user) => user.subscribe(name)))
  assert.equal(await watcher.count(room.roomId), 51)
  await room.expect(...crowd.map((_, i) => `user in ${i + 2}`))
})

test('seeing users takes the SELECT policy, and being seen the INSERT policy', patient, async (t) => {
  const name = await table()
  const [watcher, outsider, member] = [await connect(t, { on: name }), await connect(t), await connect(t, { on: name })]
  const room = await watcher.subscribe(name, {}, { users: 'all' })
  const blind = await outsider.subscribe(name, {}, { users: 'all', volatile: { name: 'outsider' } })
  await member.subscribe(name, {}, { volatile: { name: 'member' } })
  assert.equal((await room.expect('user in 2'))[0].volatile.name, 'member')
  await refused(outsider.count(room.roomId), 403, 'security.rights.forbidden')
  await sql(`insert into ${name} values (1)`)
  await blind.expect('create in 1')
  await room.expect('create in 1')

  await allow(outsider.id, name)
  await sql(`select realtime.reauthorize('public:${name}')`)
  assert.equal((await room.expect('user in 3'))[0].volatile.name, 'outsider')
  await sql(`delete from rights where member = '${member.id}'; select realtime.reauthorize('public:${name}')`)
  await room.expect('user out 2')
})
