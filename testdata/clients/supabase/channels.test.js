import assert from 'node:assert/strict'
import { test } from 'node:test'

import { listen, patient, sql, statuses, subscribe, user } from './support.js'

const broadcast = (event, payload = {}) => ({ type: 'broadcast', event, payload })

test('a member hears a trigger and a stranger is refused', patient, async (t) => {
  const member = (await user(t, { memberOf: t.name })).channel(t.name, { private: true })
  const inserted = listen(member, 'broadcast', { event: 'INSERT' })
  await subscribe(member)

  const [status, error] = await statuses((await user(t)).channel(t.name, { private: true }))()
  assert.equal(status, 'CHANNEL_ERROR')
  assert.match(error.message, /You do not have permissions to read from this Channel topic: a member/)

  await sql(`insert into notes values (1, '${t.name}', 'hello')`)
  const { payload, meta } = await inserted()
  assert.deepEqual(payload, {
    id: meta.id,
    operation: 'INSERT',
    schema: 'public',
    table: 'notes',
    record: { id: 1, topic: t.name, body: 'hello' },
    old_record: null,
  })
})

test('self and ack', patient, async (t) => {
  const echoing = (await user(t)).channel(t.name, { broadcast: { self: true, ack: true } })
  const plain = (await user(t)).channel(t.name)
  const [echoed, heard] = [listen(echoing, 'broadcast'), listen(plain, 'broadcast')]
  await subscribe(echoing, plain)

  assert.equal(await plain.send(broadcast('first', { text: 'é 🙂' })), 'ok')
  assert.deepEqual(await echoed(), broadcast('first', { text: 'é 🙂' }))
  assert.equal(await echoing.send(broadcast('second')), 'ok')
  assert.deepEqual(await echoed(), broadcast('second'))
  assert.deepEqual(await heard(), broadcast('second'))
})

test('send falls back to REST before subscribing', patient, async (t) => {
  const receiver = (await user(t)).channel(t.name)
  const heard = listen(receiver, 'broadcast')
  await subscribe(receiver)
  assert.equal(await (await user(t)).channel(t.name).send(broadcast('by REST', { n: 1 })), 'ok')
  assert.deepEqual(await heard(), broadcast('by REST', { n: 1 }))
})

test('presence', patient, async (t) => {
  const join = async (key) => {
    const channel = (await user(t, { memberOf: t.name })).channel(t.name, { private: true, presence: { key } })
    const synced = listen(channel, 'presence', { event: 'sync' })
    await subscribe(channel)
    const moods = () =>
      Object.entries(channel.presenceState())
        .flatMap(([name, metas]) => metas.map(({ mood }) => `${name} ${mood}`))
        .sort()
        .join(', ')
    const until = async (wanted) => {
      while (moods() !== wanted) await synced()
    }
    return { channel, until }
  }

  const ann = await join('ann')
  assert.equal(await ann.channel.track({ mood: 'calm' }), 'ok')
  const bob = await join('bob')
  await bob.until('ann calm')
  await bob.channel.track({ mood: 'sad' })
  await ann.channel.track({ mood: 'glad' })
  await ann.until('ann glad, bob sad')
  await bob.until('ann glad, bob sad')
  assert.equal(await ann.channel.untrack(), 'ok')
  await ann.until('bob sad')
  assert.equal(await bob.channel.unsubscribe(), 'ok')
  await ann.until('')
})

test('a refreshed token outlives one that expires', patient, async (t) => {
  const refreshing = await user(t, { memberOf: t.name, seconds: 3 })
  const kept = refreshing.channel(t.name, { private: true })
  const heard = listen(kept, 'broadcast')
  await subscribe(kept)
  await refreshing.refresh()

  const lapsing = (await user(t, { memberOf: t.name, seconds: 3 })).channel(t.name, { private: true })
  const notice = listen(lapsing, 'system', {})
  const status = statuses(lapsing)
  assert.equal((await status())[0], 'SUBSCRIBED')
  assert.match((await notice()).message, /expired/)
  assert.equal((await status())[0], 'CLOSED')

  await sql(`select realtime.send('{}', 'later', '${t.name}')`)
  assert.equal((await heard()).event, 'later')
})
