// The server runs with --max-message-bytes 512KiB.
import assert from 'node:assert/strict'
import { test } from 'node:test'
import { connect, events, fresh, patient, sql, table } from './support.js'

const costly = { regexp: { body: '(a|b){8}c|^keep' } }

test('a costly filter gets every row of a large statement, in order', patient, async (t) => {
  const name = await table()
  const [slow, plain] = [await (await connect(t)).subscribe(name, costly), await (await connect(t)).subscribe(name)]
  const ids = Array.from({ length: 2000 }, (_, i) => i + 1)
  await sql(`insert into ${name} (id, body) select i, case when i % 2 = 0 then 'keep' else '' end || repeat('x', i % 3 * 400) from generate_series(1, 2000) i`)
  await plain.expect(...ids.map((id) => `create in ${id}`))
  await slow.expect(...ids.filter((id) => id % 2 === 0).map((id) => `create in ${id}`))
})

test('a document that is too costly for a filter is skipped with an error', patient, async (t) => {
  const name = fresh()
  const user = await connect(t, { on: name })
  const [room, plain] = [await user.subscribe(name, { regexp: { body: '(a|b){900}c|^keep' } }), await user.subscribe(name, { exists: 'body' })]
  const errors = events(user.kuzzle, 'queryError')
  await user.publish(name, { body: `keep${'a'.repeat(400_000)}` }, { _id: 'large' })
  await user.publish(name, { body: 'keep' }, { _id: 'small' })
  assert.match((await errors()).error.message, /too costly/)
  await room.expect('publish in small')
  await plain.expect('publish in large', 'publish in small')
})

test('a large message counts once, however many rooms of a client wait for it', patient, async (t) => {
  const name = fresh()
  const user = await connect(t, { on: name })
  const rooms = await Promise.all(Array.from({ length: 100 }, (_, n) => user.subscribe(name, { equals: { n } })))
  await user.publish(name, { n: 99, body: 'a'.repeat(400_000) })
  await rooms[99].expect('publish in null')
})

test('a client whose filters cannot keep up is closed, and no other', patient, async (t) => {
  const name = fresh()
  const [slow, sender] = [await connect(t, { on: name, autoReconnect: false }), await connect(t, { on: name })]
  await Promise.all(Array.from({ length: 100 }, (_, i) => slow.subscribe(name, { regexp: { body: `(a|b){8}c${i}` } })))
  const room = await sender.subscribe(name, { missing: 'body' })
  const closed = events(slow.kuzzle, 'networkError')
  for (let i = 0; i < 14; i++) await sender.publish(name, { body: 'a'.repeat(400_000) })
  assert.match((await closed()).message, /filters cannot keep up/)
  await sender.publish(name, {})
  await room.expect('publish in null')
})
