import assert from 'node:assert/strict'
import { test } from 'node:test'

import { listen, patient, sql, subscribe, user } from './support.js'

const table = { event: '*', schema: 'public', table: 't' }

test('row changes reach their owner', patient, async (t) => {
  const [ann, bob] = [await user(t), await user(t)]
  const [annChannel, bobChannel] = [ann.channel(t.name), bob.channel(t.name)]
  const annChange = listen(annChannel, 'postgres_changes', table)
  const closing = listen(annChannel, 'postgres_changes', { ...table, event: 'UPDATE', filter: 'status=eq.closed' })
  const bobChange = listen(bobChannel, 'postgres_changes', table)
  await subscribe(annChannel, bobChannel)

  await sql(`
    insert into t values (1, '${ann.id}', 7, 'open', null);
    update t set room = 8 where id = 1;
    update t set status = 'closed' where id = 1;
    delete from t where id = 1;
    insert into t (id, owner) values (2, '${bob.id}')`)

  const first = { id: 1, owner: ann.id, room: 7, status: 'open', body: null }
  const moved = { ...first, room: 8 }
  const closed = { ...moved, status: 'closed' }
  for (const wanted of [
    { eventType: 'INSERT', new: first, old: {} },
    { eventType: 'UPDATE', new: moved, old: first },
    { eventType: 'UPDATE', new: closed, old: moved },
    { eventType: 'DELETE', new: {}, old: closed },
  ]) {
    const { commit_timestamp: committed, ...change } = await annChange()
    assert.deepEqual(change, { schema: 'public', table: 't', errors: null, ...wanted })
    assert.equal(new Date(committed).toISOString(), committed)
  }
  assert.deepEqual((await closing()).new, closed)
  assert.equal((await bobChange()).new.id, 2)
})

test('an insert right after SUBSCRIBED arrives', patient, async (t) => {
  const ann = await user(t)
  for (let id = 100; id < 120; id++) {
    const channel = ann.channel(`${t.name} ${id}`)
    const change = listen(channel, 'postgres_changes', table)
    await subscribe(channel)
    await sql(`insert into t (id, owner) values (${id}, '${ann.id}')`)
    assert.equal((await change()).new.id, id)
  }
})

test('a binding that cannot work is explained', patient, async (t) => {
  const channel = (await user(t)).channel(t.name)
  listen(channel, 'postgres_changes', { ...table, table: 'members' })
  const notice = listen(channel, 'system', {})
  await subscribe(channel)
  let { status, message } = await notice()
  while (status !== 'error') ({ status, message } = await notice())
  assert.match(message, /^Subscribing to PostgreSQL failed.*alter publication/is)
})
