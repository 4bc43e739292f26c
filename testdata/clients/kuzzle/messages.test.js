import assert from 'node:assert/strict'
import { test } from 'node:test'
import * as supabase from '../supabase/support.js'
import { allow, connect, events, fresh, patient, refused, sql, table } from './support.js'

test('a message reaches the filters that match, with its volatile and author', patient, async (t) => {
  const name = fresh()
  const [a, b] = [await connect(t, { on: name }), await connect(t, { on: name })]
  const room = await b.subscribe(name, { range: { n: { gt: 1 } } })
  assert.equal(await a.publish(name, { n: 1 }), true)
  await a.publish(name, { n: 2, _kuzzle_info: { author: 'forged' } }, { volatile: { mood: 'fine' } })
  await a.publish(name, { n: 3 }, { _id: 'third' })
  const [n] = await room.expect('publish in null', 'publish in third')
  assert.deepEqual(n.result._source, { n: 2, _kuzzle_info: { author: a.id, createdAt: n.timestamp } })
  assert.deepEqual([n.type, n.controller, n.event, n.state, n.protocol, n.volatile.mood], ['document', 'realtime', 'publish', 'done', 'websocket', 'fine'])
  assert.match(n.requestId, /^[0-9a-f-]{36}$/)
})

test('the sender hears itself, unless subscribeToSelf is off', patient, async (t) => {
  const name = fresh()
  const [a, b] = [await connect(t, { on: name }), await connect(t, { on: name })]
  const [all, others] = [await a.subscribe(name), await a.subscribe(name, {}, { subscribeToSelf: false })]
  await a.publish(name, {}, { _id: 'own' })
  await b.publish(name, {}, { _id: 'other' })
  await all.expect('publish in own', 'publish in other')
  await others.expect('publish in other')
})

test('one sender keeps its order without waiting for answers', patient, async (t) => {
  const name = fresh()
  const user = await connect(t, { on: name })
  const room = await user.subscribe(name)
  const ids = Array.from({ length: 200 }, (_, i) => String(i))
  await Promise.all(ids.map((_id) => user.publish(name, {}, { _id })))
  await room.expect(...ids.map((id) => `publish in ${id}`))
})

test('supabase-js, realtime.send and kuzzle-sdk reach each other', patient, async (t) => {
  const name = fresh()
  const [user, peer] = [await connect(t, { on: name }), await supabase.user(t)]
  await allow(peer.id, name)
  const channel = peer.channel(`public:${name}`, { private: true, broadcast: { ack: true } })
  const heard = supabase.listen(channel, 'broadcast', { event: 'publish' })
  await supabase.subscribe(channel)
  const room = await user.subscribe(name, { exists: 'from' })

  await user.publish(name, { from: 'kuzzle' })
  assert.deepEqual((await heard()).payload, { from: 'kuzzle' })
  await room.next()
  await channel.send({ type: 'broadcast', event: 'other', payload: { from: 'another event' } })
  await channel.send({ type: 'broadcast', event: 'publish', payload: { from: 'phoenix', _kuzzle_info: { author: 'forged' } } })
  assert.deepEqual((await room.next()).result, { _id: null, _source: { from: 'phoenix' } })
  await sql(`select realtime.send('{"from": "public"}', 'publish', 'public:${name}', false), realtime.send('{"from": "sql"}', 'publish', 'public:${name}')`)
  const sent = await room.next()
  assert.deepEqual([sent.result._source.from, sent.protocol], ['sql', 'postgres'])
})

test('documents and messages are gated each by itself', patient, async (t) => {
  const name = await table('grant select on $t to anon; revoke select on $t from authenticated')
  const [reader, sender, guest] = [await connect(t, { on: name, rights: ['select broadcast'] }), await connect(t, { on: name }), await connect(t, { anonymous: true })]
  const [messages, documents] = [await reader.subscribe(name), await guest.subscribe(name)]
  await refused(reader.publish(name, {}), 403, 'security.rights.forbidden', /INSERT policy/)
  await sender.publish(name, {}, { _id: 'first' })
  await sql(`insert into ${name} values (1); select realtime.send('{}', 'publish', 'public:${name}'); insert into ${name} values (2)`)
  await messages.expect('publish in first', 'publish in null')
  await documents.expect('create in 1', 'create in 2')
})

test('reauthorize takes away messages, keeps documents, and gives messages back', patient, async (t) => {
  const name = await table()
  const user = await connect(t, { on: name })
  const room = await user.subscribe(name)
  const errors = events(user.kuzzle, 'queryError')
  const send = `select realtime.reauthorize('public:${name}'); select realtime.send('{}', 'publish', 'public:${name}')`
  await sql(`delete from rights where member = '${user.id}'; ${send}; insert into ${name} values (1)`)
  await room.expect('create in 1')
  for (const right of [/receive broadcasts/, /receive presence/, /track presence/]) assert.match((await errors()).error.message, right)
  await allow(user.id, name)
  await sql(send)
  await room.expect('publish in null')
})

test('a room that loses its only right ends with an error, and the others go on', patient, async (t) => {
  const [lost, kept] = [fresh(), await table()]
  const user = await connect(t, { on: lost })
  const [first, second] = [await user.subscribe(lost), await user.subscribe(kept)]
  const errors = events(user.kuzzle, 'queryError')
  await sql(`delete from rights where member = '${user.id}'; select realtime.reauthorize('public:${lost}')`)
  const { error, request } = await errors()
  assert.deepEqual([error.status, request.roomId], [403, first.roomId])
  await refused(user.kuzzle.realtime.unsubscribe(first.roomId), 412, 'core.realtime.not_subscribed')
  await sql(`insert into ${kept} values (1)`)
  await second.expect('create in 1')
})
