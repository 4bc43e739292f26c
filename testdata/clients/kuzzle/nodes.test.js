// SERVER_URL and OTHER_URL are two nodes on one NATS.
import assert from 'node:assert/strict'
import { test } from 'node:test'
import { connect, patient, refused, sql, table } from './support.js'

const server = process.env.OTHER_URL

test('counts, users, messages and documents cross nodes', patient, async (t) => {
  const name = await table()
  const [here, there, stranger] = [await connect(t, { on: name }), await connect(t, { on: name, server }), await connect(t, { server })]
  const room = await here.subscribe(name, {}, { users: 'all' })
  assert.equal(await there.count(room.roomId), 1, 'on a node that has never seen the room')
  await refused(stranger.count(room.roomId), 403, 'security.rights.forbidden')

  const far = await there.subscribe(name, {}, { users: 'all', volatile: { name: 'there' } })
  assert.equal(far.roomId, room.roomId)
  assert.equal((await room.expect('user in 2'))[0].volatile.name, 'there')
  assert.deepEqual([await here.count(room.roomId), await there.count(room.roomId)], [2, 2])

  await here.publish(name, { n: 1 }, { _id: 'm', volatile: { mood: 'fine' } })
  const [[near], [remote]] = [await room.expect('publish in m'), await far.expect('publish in m')]
  assert.deepEqual({ ...remote, node: near.node }, near)
  assert.notEqual(remote.node, near.node)
  await sql(`insert into ${name} values (1)`)
  await Promise.all([room.expect('create in 1'), far.expect('create in 1')])

  there.kuzzle.disconnect()
  assert.equal((await room.expect('user out 1'))[0].volatile.name, 'there')
})
