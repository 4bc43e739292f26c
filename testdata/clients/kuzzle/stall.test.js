// The server runs with --stall-timeout 1s.
import { test } from 'node:test'
import { connect, fresh, patient } from './support.js'

test('a client that stops reading is closed, and no other', patient, async (t) => {
  const name = fresh()
  const [stalled, sender] = [await connect(t, { on: name, autoReconnect: false }), await connect(t, { on: name })]
  const room = await sender.subscribe(name, {}, { users: 'out', scope: 'none' })
  await stalled.subscribe(name)
  const socket = stalled.kuzzle.protocol.client
  socket.pause()
  t.after(() => socket.terminate())
  for (let i = 0; i < 128 && (await sender.count(room.roomId)) === 2; i++) await sender.publish(name, { body: 'a'.repeat(1 << 17) })
  await room.expect('user out 1')
})
