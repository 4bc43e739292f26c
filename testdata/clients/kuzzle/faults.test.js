// The server runs with --slot temporary, so a stream that is cut loses its place.
import assert from 'node:assert/strict'
import { test } from 'node:test'
import { connect, events, patient, resubscribed, sql, table } from './support.js'

test('after a restart the SDK is back in the same room', patient, async (t) => {
  const name = await table()
  const user = await connect(t, { on: name })
  const room = await user.subscribe(name, { equals: { status: 'open' } })
  const back = resubscribed(user.kuzzle)
  assert.equal((await fetch(process.env.RESTART_URL, { method: 'POST' })).status, 200)
  await back
  await sql(`insert into ${name} (id, status) values (1, 'new'), (2, 'open')`)
  await room.expect('create in 2')
  assert.equal(await user.count(room.roomId), 1)
  await user.kuzzle.realtime.unsubscribe(room.roomId)
  assert.equal(await user.count(room.roomId), 0)
})

test('a gap is reported, and makes the SDK reconnect', patient, async (t) => {
  const name = await table()
  const user = await connect(t)
  const room = await user.subscribe(name)
  const [errors, reconnects, back] = [events(user.kuzzle, 'queryError'), events(user.kuzzle, 'reconnected'), resubscribed(user.kuzzle)]
  await sql(`select pg_terminate_backend(active_pid) from pg_replication_slots where database = current_database()`)
  assert.match((await errors()).error.message, /gap/)
  await reconnects()
  await back
  await sql(`insert into ${name} values (1)`)
  await room.expect('create in 1')
})

test('a check that fails for a while makes the SDK try until it passes', patient, async (t) => {
  const name = await table()
  const user = await connect(t, { on: name })
  const room = await user.subscribe(name)
  const [errors, discarded, back] = [events(user.kuzzle, 'queryError'), events(user.kuzzle, 'discarded'), resubscribed(user.kuzzle)]
  await sql(`create function fail() returns boolean language plpgsql as $$ begin raise insufficient_resources; end $$;
    create policy failing on realtime.messages as restrictive for select using (fail())`)
  user.kuzzle.jwt = user.token(7200)
  await user.count('any room').catch((error) => assert.match(error.message, /network|connect/i))
  assert.equal((await errors()).error.status, 503)
  while ((await discarded()).request?.action !== 'subscribe');
  await sql('drop policy failing on realtime.messages')
  await back
  await sql(`insert into ${name} values (1)`)
  await room.expect('create in 1')
})
