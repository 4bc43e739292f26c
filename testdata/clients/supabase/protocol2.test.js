// What only clients of protocol 2.0.0 can do.
import assert from 'node:assert/strict'
import { test } from 'node:test'

import { listen, patient, sql, statuses, subscribe, user } from './support.js'

const bytes = Uint8Array.of(0, 255, 34, 128)
const acked = { private: true, broadcast: { ack: true } }

async function member(t, config = acked) {
  return (await user(t, { memberOf: t.name })).channel(t.name, config)
}

test('bytes from a client, REST and SQL', patient, async (t) => {
  const [sender, receiver] = [await member(t), await member(t)]
  const heard = listen(receiver, 'broadcast')
  await subscribe(sender, receiver)
  assert.equal(await sender.send({ type: 'broadcast', event: 'client', payload: bytes.buffer }), 'ok')
  await sender.httpSend('rest', bytes)
  await sql(`select realtime.send_binary('\\x00ff2280', 'sql', '${t.name}')`)
  for (const wanted of ['client', 'rest', 'sql']) {
    const { event, payload } = await heard()
    assert.equal(event, wanted)
    assert.deepEqual(new Uint8Array(payload), bytes)
  }
})

test('httpSend and the fallback on a private/odd topic?', patient, async (t) => {
  const receiver = await member(t)
  const heard = listen(receiver, 'broadcast')
  await subscribe(receiver)

  const stranger = (await user(t)).channel(t.name, acked)
  await assert.rejects(stranger.httpSend('refused', {}), /permission/)
  assert.equal(await stranger.send({ type: 'broadcast', event: 'refused', payload: {} }), 'error')

  const sender = await member(t)
  assert.deepEqual(await sender.httpSend('a/b c', { n: 1 }), { success: true })
  assert.deepEqual(await heard(), { type: 'broadcast', event: 'a/b c', payload: { n: 1 } })
  assert.equal(await sender.send({ type: 'broadcast', event: 'fallback', payload: {} }), 'ok')
  assert.equal((await heard()).event, 'fallback')
})

test('persist and replay', patient, async (t) => {
  const since = Date.now() - 1000
  const sender = await member(t)
  await subscribe(sender)
  const send = (event, persist) => sender.send({ type: 'broadcast', event, payload: { event }, persist })
  await sql(`select realtime.send('{"event": "sql"}', 'sql', '${t.name}')`)
  assert.equal(await send('passing'), 'ok')
  assert.equal(await send('kept', true), 'ok')
  assert.equal(await send('with a ttl', { ttl: 3600 }), 'ok')
  await sender.httpSend('rest', { event: 'rest' }, { persist: { ttl: 3600 } })

  const late = await member(t, { private: true, broadcast: { replay: { since, limit: 10 } } })
  const heard = listen(late, 'broadcast')
  await subscribe(late)
  await send('live')
  for (const wanted of ['sql', 'kept', 'with a ttl', 'rest']) {
    const { event, payload, meta } = await heard()
    assert.deepEqual([event, payload.event, meta.replayed], [wanted, wanted, true])
  }
  assert.equal((await heard()).event, 'live')
})

test('a refused send says so', patient, async (t) => {
  await sql(`create policy muted on realtime.messages as restrictive for insert with check (topic <> '${t.name}')`)
  const muted = await member(t)
  await subscribe(muted)
  assert.equal(await muted.send({ type: 'broadcast', event: 'e', payload: {} }), 'error')
  assert.match(await muted.send({ type: 'broadcast', event: 'e', payload: {}, persist: true }), /permissions to write/)
})

test('select and wait', patient, async (t) => {
  const ann = await user(t)
  const waiting = { postgres_changes_options: { wait: true } }
  const narrow = ann.channel(t.name, waiting)
  const change = listen(narrow, 'postgres_changes', { event: 'INSERT', schema: 'public', table: 't', select: ['room'] })
  await subscribe(narrow)
  await sql(`insert into t values (200, '${ann.id}', 7, 'open', 'text')`)
  assert.deepEqual((await change()).new, { id: 200, room: 7 })

  const broken = ann.channel('broken', waiting)
  listen(broken, 'postgres_changes', { event: '*', schema: 'public', table: 't', filter: 'nope=eq.1' })
  const [status, error] = await statuses(broken)()
  assert.equal(status, 'CHANNEL_ERROR')
  assert.match(error.message, /nope/)
})
