import assert from 'node:assert/strict'
import { test } from 'node:test'
import { connect, events, fresh, patient, refused, resubscribed, sign, sql, table } from './support.js'

const brief = 4

test('checkToken tells good, bad and missing tokens apart', patient, async (t) => {
  const { kuzzle, id, token } = await connect(t, { anonymous: true })
  const good = token()
  const { exp } = JSON.parse(Buffer.from(good.split('.')[1], 'base64url'))
  assert.deepEqual(await kuzzle.auth.checkToken(good), { valid: true, kuid: id, expiresAt: exp * 1000 })
  assert.equal((await kuzzle.auth.checkToken(sign({ role: 'service_role' }))).kuid, 'service_role')
  assert.equal((await kuzzle.auth.checkToken(sign({ role: 'anon' }))).kuid, '-1')
  assert.deepEqual(await kuzzle.auth.checkToken(), { valid: true, kuid: '-1', expiresAt: null })
  for (const [bad, state] of [[token(-5), /expired/], [`${good}x`, /signature/], ['x', /well-formed/]]) {
    const result = await kuzzle.auth.checkToken(bad)
    assert.equal(result.valid, false)
    assert.match(result.state, state)
  }
  kuzzle.jwt = token(-5)
  await refused(kuzzle.realtime.count('room'), 401, 'security.token.invalid', /expired/)
})

test('TokenExpired ends every subscription, and leaves the socket open', patient, async (t) => {
  const name = fresh()
  const [watcher, user] = [await connect(t, { on: name }), await connect(t, { on: name })]
  const room = await watcher.subscribe(name, {}, { users: 'out' })
  const other = await user.subscribe(name, { exists: 'a' })
  await user.subscribe(name)
  const expired = events(user.kuzzle, 'tokenExpired')
  user.kuzzle.jwt = user.token(brief)
  assert.equal(await user.count(room.roomId), 2)
  await expired()
  await room.expect('user out 1')
  assert.equal(await watcher.count(other.roomId), 0)
  assert.equal((await user.kuzzle.auth.checkToken()).kuid, '-1')
})

test('an authenticator brings the subscriptions back', patient, async (t) => {
  const name = await table()
  const user = await connect(t)
  user.kuzzle.jwt = user.token(brief)
  user.kuzzle.authenticator = async () => { user.kuzzle.jwt = user.token() }
  const room = await user.subscribe(name)
  await resubscribed(user.kuzzle)
  await sql(`insert into ${name} values (1)`)
  await room.expect('create in 1')
})

test('a newer token outlives the one that subscribed', patient, async (t) => {
  const name = await table()
  const [user, clock] = [await connect(t), await connect(t)]
  user.kuzzle.jwt = user.token(brief)
  const room = await user.subscribe(name)
  let interruptions = 0
  user.kuzzle.protocol.on('tokenExpired', () => interruptions++)
  user.kuzzle.jwt = user.token()
  await user.count('any room')

  const later = events(clock.kuzzle, 'tokenExpired')
  clock.kuzzle.jwt = clock.token(brief + 1)
  await clock.count('any room')
  await later()
  await sql(`insert into ${name} values (1)`)
  await room.expect('create in 1')
  assert.equal(interruptions, 0)
})

test('rooms follow the token to another user, and a request without one is anonymous', patient, async (t) => {
  const name = await table('alter table $t enable row level security; create policy own on $t for select using (owner = auth.uid())')
  const [a, b] = [await connect(t), await connect(t)]
  const room = await a.subscribe(name)
  a.kuzzle.jwt = b.token()
  await a.count('any room')
  a.kuzzle.jwt = null
  await refused(a.subscribe(name), 401, 'security.rights.unauthorized')
  await sql(`insert into ${name} values (1, '${a.id}'), (2, '${b.id}')`)
  await room.expect('create in 2')
})
