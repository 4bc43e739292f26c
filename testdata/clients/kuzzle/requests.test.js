// The server runs with --max-channels 3, --max-message-bytes 64KiB, --max-presence-bytes 1KiB and --max-json-depth 20.
import assert from 'node:assert/strict'
import { once } from 'node:events'
import { test } from 'node:test'
import WebSocket from 'ws'
import { connect, events, fresh, patient, refused } from './support.js'

test('a bad request gets the error that Kuzzle gives', patient, async (t) => {
  const name = fresh()
  const { kuzzle } = await connect(t, { on: name })
  const subscribe = { controller: 'realtime', action: 'subscribe', index: 'public', collection: name, body: {} }
  for (const [change, status, id, message] of [
    [{ controller: 'document', action: 'get' }, 404, 'api.process.controller_not_found', /document/],
    [{ action: 'list' }, 404, 'api.process.action_not_found', /list/],
    [{ controller: 'auth', action: 'login' }, 404, 'api.process.action_not_found', /login/],
    [{ action: undefined }, 400, 'api.assert.missing_argument', /action/],
    [{ index: undefined }, 400, 'api.assert.missing_argument', /index/],
    [{ action: 'publish', collection: undefined }, 400, 'api.assert.missing_argument', /collection/],
    [{ body: null }, 400, 'api.assert.body_required', /body/],
    [{ body: [] }, 400, 'api.assert.invalid_type', /body/],
    [{ collection: 'x'.repeat(300) }, 400, 'api.assert.invalid_argument', /255 bytes/],
    [{ collection: 'a\0b' }, 400, 'api.assert.invalid_argument', /NUL/],
    [{ scope: 'sideways' }, 400, 'core.realtime.invalid_scope', /scope/],
    [{ users: 1 }, 400, 'core.realtime.invalid_users', /users/],
    [{ body: { and: [{ exists: 'a' }, { range: { n: { gt: 'x' } } }] } }, 400, 'api.assert.koncorde_dsl_error', /body\.and\[1\]\.range\.n\.gt/],
    [{ body: { geoDistance: {} } }, 400, 'api.assert.koncorde_dsl_error', /geoDistance/],
    [{ action: 'count' }, 400, 'api.assert.missing_argument', /roomId/],
    [{ action: 'count', body: { roomId: 1 } }, 400, 'api.assert.invalid_type', /roomId/],
    [{ action: 'unsubscribe', body: { roomId: 'x' } }, 412, 'core.realtime.not_subscribed', /not subscribed/],
    [{ action: 'publish', body: { text: 'x'.repeat(70_000) } }, 413, 'api.assert.invalid_argument', /max-message-bytes/],
    [{ volatile: { text: 'x'.repeat(2000) } }, 413, 'api.assert.invalid_argument', /max-presence-bytes/],
    [{ body: { a: JSON.parse('['.repeat(30) + ']'.repeat(30)) } }, 400, 'network.websocket.unexpected_error', /max-json-depth/],
  ]) {
    await refused(kuzzle.query({ ...subscribe, ...change }), status, id, message)
  }
  const { result, warnings } = await kuzzle.query(subscribe)
  assert.equal(result.channel, `${result.roomId}-311`)
  assert.match(warnings[0], /there is no table/)
})

test('a connection has at most --max-channels rooms', patient, async (t) => {
  const name = fresh()
  const user = await connect(t, { on: name })
  const rooms = await Promise.all(['a', 'b', 'c'].map((exists) => user.subscribe(name, { exists })))
  await refused(user.subscribe(name), 413, 'core.realtime.too_many_rooms', /max-channels/)
  await user.subscribe(name, { exists: 'a' }, { scope: 'in' })
  await user.publish(name, { a: 1 })
  await rooms[0].expect('publish in null')
  await user.kuzzle.realtime.unsubscribe(rooms[1].roomId)
  await user.subscribe(name)
})

test('a path in the host reaches /kuzzle', patient, async (t) => {
  for (const path of ['/kuzzle', '/kuzzle?port=']) assert.equal(await (await connect(t, { path })).count('room'), 0)
})

test('pings are answered, and frames that are no requests get an error', patient, async (t) => {
  const socket = new WebSocket(process.env.SERVER_URL.replace('http', 'ws'))
  t.after(() => socket.terminate())
  const next = events(socket, 'message')
  await once(socket, 'open')
  for (const frame of ['', '{', '[]', '"x"', Buffer.from([0xff])]) {
    socket.send(frame)
    const { error, room } = JSON.parse(await next())
    assert.deepEqual([error.id, room], ['network.websocket.unexpected_error', undefined])
  }
  socket.send('{"requestId": "r", "jwt": 1}')
  const { error, room } = JSON.parse(await next())
  assert.deepEqual([error.id, room], ['api.assert.invalid_type', 'r'])
  socket.send('{"p":1}')
  assert.equal(String(await next()), '{"p":2}')
  socket.ping()
  await once(socket, 'pong')
  socket.send('x'.repeat(300_000))
  assert.equal((await once(socket, 'close'))[0], 1009)
})
