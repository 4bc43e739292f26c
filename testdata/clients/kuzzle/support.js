// What the kuzzle-sdk suites share. cmd/internal/e2e/kuzzle sets up the database and the environment.
import assert from 'node:assert/strict'
import { randomUUID } from 'node:crypto'
import { EventEmitter, on } from 'node:events'
import sdk from 'kuzzle-sdk'
import { sign, sql } from '../supabase/support.js'

export { patient, sign, sql } from '../supabase/support.js'

// Without a native WebSocket the SDK takes the package ws, which pings in another way.
if (process.env.TRANSPORT === 'ws') delete globalThis.WebSocket

/** Every right on a topic: "command extension". */
export const everything = ['select broadcast', 'insert broadcast', 'select presence', 'insert presence']

/**
 * Creates a published table that the role authenticated may read, and returns its name.
 * @param {string} [more] Further statements, in which $t is the table.
 */
export async function table(more = 'alter table $t replica identity full') {
  const name = fresh()
  await sql(`
    create table $t (id bigint primary key, owner uuid, status text, body text);
    grant select on $t to authenticated;
    alter publication supabase_realtime add table $t;
    ${more}`.replaceAll('$t', name))
  return name
}

/** Returns a name that no table or topic has. */
export const fresh = () => `c${randomUUID().replaceAll('-', '')}`

/**
 * Gives a user rights on the topic of a collection.
 * @param {string} id
 * @param {string} collection
 * @param {string[]} [rights]
 */
export const allow = (id, collection, rights = everything) =>
  sql(`insert into rights values ${rights.map((right) => `('${id}', 'public:${collection}', '${right}')`)}`)

/**
 * Returns a function that gives the first argument of each of the emitter's events in turn.
 * @param {any} emitter
 * @param {string} event
 * @returns {() => Promise<any>}
 */
export function events(emitter, event) {
  const relay = new EventEmitter()
  const calls = on(relay, 'call')
  emitter.on(event, (value) => relay.emit('call', value))
  return async () => (await calls.next()).value[0]
}

/**
 * Connects a new user's stock client, which disconnects when the test ends.
 * @param {import('node:test').TestContext} t
 * @param {{ on?: string, rights?: string[], anonymous?: boolean, server?: string, path?: string, autoReconnect?: boolean }} [options]
 *   `on` is a collection on whose topic the user gets the rights.
 */
export async function connect(t, { on: collection, rights, anonymous, server = process.env.SERVER_URL, path = '', autoReconnect = true } = {}) {
  const id = randomUUID()
  if (collection) await allow(id, collection, rights)
  const { hostname, host, port } = new URL(server)
  const kuzzle = new sdk.Kuzzle(new sdk.WebSocket(path ? host + path : hostname, { port: Number(port), autoReconnect, reconnectionDelay: 50, pingInterval: 40_000 }))
  const token = (seconds) => sign({ role: 'authenticated', sub: id }, seconds)
  if (!anonymous) kuzzle.jwt = token()
  t.after(() => kuzzle.disconnect())
  await kuzzle.connect()
  await kuzzle.auth.checkToken() // the SDK's own check, which tells it that it is signed in, is answered first

  /** Subscribes in the index public. `next` gives the notifications in turn. */
  const subscribe = async (collection, filter = {}, options = {}) => {
    const emitter = new EventEmitter()
    const next = events(emitter, 'notification')
    const roomId = await kuzzle.realtime.subscribe('public', collection, filter, (n) => emitter.emit('notification', n), options)
    return { roomId, next, expect: (...summaries) => expect(next, summaries) }
  }
  const publish = (collection, message, options) => kuzzle.realtime.publish('public', collection, message, options)
  return { id, kuzzle, token, subscribe, publish, count: (roomId) => kuzzle.realtime.count(roomId) }
}

/** Checks the next notifications, each given as "action scope id" or "user direction count". */
async function expect(next, summaries) {
  const got = []
  for (const summary of summaries) {
    const n = await next()
    assert.equal(n.type === 'user' ? `user ${n.user} ${n.result.count}` : `${n.action} ${n.scope} ${n.result._id}`, summary)
    got.push(n)
  }
  return got
}

/**
 * Checks that a request fails with one of Kuzzle's errors.
 * @param {Promise<unknown>} request
 * @param {number} status
 * @param {string} id
 * @param {RegExp} [message]
 */
export const refused = (request, status, id, message = /./) =>
  assert.rejects(request, (error) => {
    assert.equal(error.constructor.name, 'KuzzleError', error)
    assert.deepEqual([error.status, error.id, typeof error.code], [status, id, 'number'], error.message)
    assert.match(error.message, message)
    return true
  })

/**
 * Resolves once the server has accepted the client's next subscribe, and the SDK listens.
 * @param {any} kuzzle
 */
export function resubscribed(kuzzle) {
  const query = kuzzle.query.bind(kuzzle)
  return new Promise((resolve) => {
    kuzzle.query = async (request, options) => {
      const response = await query(request, options)
      if (request.action === 'subscribe') setImmediate(resolve)
      return response
    }
  })
}
