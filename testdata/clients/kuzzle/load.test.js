// The server runs with --stall-timeout 1s.
import assert from 'node:assert/strict'
import { test } from 'node:test'
import { connect, events, fresh, patient, sql, table } from './support.js'

const costly = { regexp: { body: '(a|b){40}c|^keep' } }

test('a costly filter gets every row of a large statement, in order', patient, async (t) => {
  const name = await table()
  const [slow, plain] = [await (await connect(t)).subscribe(name, costly), await (await connect(t)).subscribe(name)]
  const ids = Array.from({ length: 5000 }, (_, i) => i + 1)
  await sql(`insert into ${name} (id, body) select i, case when i % 2 = 0 then 'keep' else '' end || repeat('x', i % 3 * 400) from generate_series(1, 5000) i`)
  await plain.expect(...ids.map((id) => `create in ${id}`))
  await slow.expect(...ids.filter((id) => id % 2 === 0).map((id) => `create in ${id}`))
})

test('a document that is too costly for a filter is skipped with an error', patient, async (t) => {
  const name = fresh()
  const user = await connect(t, { on: name })
  const [room, plain] = [await user.subscribe(name, { regexp: { body: '(a|b){900}c|^keep' } }), await user.subscribe(name, { exists: 'body' })]
  const errors = events(user.kuzzle, 'queryError')
  await user.publish(name, { body: `keep${'a'.repeat(1 << 20)}` }, { _id: 'large' })
  await user.publish(name, { body: 'keep' }, { _id: 'small' })
  assert.match((await errors()).error.message, /too costly/)
  await room.expect('publish in small')
  await plain.expect('publish in large', 'publish in small')
})

test('a client whose filters cannot keep up is closed, and no other', patient, async (t) => {
  const name = fresh()
  const [slow, sender] = [await connect(t, { on: name }), await connect(t, { on: name })]
  await Promise.all(Array.from({ length: 100 }, (_, i) => slow.subscribe(name, { regexp: { body: `(a|b){4}c${i}` } }, { autoResubscribe: false })))
  const room = await sender.subscribe(name, { exists: 'body' })
  const closed = events(slow.kuzzle, 'networkError')
  await sender.publish(name, { body: 'a'.repeat(1 << 20) })
  assert.match((await closed()).message, /filters cannot keep up/)
  await room.expect('publish in null')
})

test('a client that stops reading is closed, and no other', patient, async (t) => {
  const name = fresh()
  const [stalled, sender] = [await connect(t, { on: name }), await connect(t, { on: name })]
  const room = await sender.subscribe(name, {}, { users: 'out', scope: 'none' })
  await stalled.subscribe(name)
  const socket = stalled.kuzzle.protocol.client
  socket.pause()
  t.after(() => socket.terminate())
  for (let i = 0; i < 16; i++) await sender.publish(name, { body: 'a'.repeat(1 << 20) })
  await room.expect('user out 1')
})
