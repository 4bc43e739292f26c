// What the supabase-js suites share. CLIENT names the package under test; cmd/internal/e2e/clients
// sets up the database and the environment.
import assert from 'node:assert/strict'
import { createHmac, randomUUID } from 'node:crypto'
import { EventEmitter, on } from 'node:events'

const { CLIENT, SERVER_URL, SQL_URL, JWT_SECRET } = process.env
const { createClient } = await import(CLIENT)

/** The options of every test. The limit is generous, because only a failing test sits it out. */
export const patient = { timeout: 45_000 }

/**
 * @param {Record<string, unknown>} claims
 * @param {number} [seconds] How long the token lasts.
 * @returns {string}
 */
export function sign(claims, seconds = 3600) {
  const body = [{ alg: 'HS256', typ: 'JWT' }, { exp: Math.ceil(Date.now() / 1000) + seconds, ...claims }]
    .map((part) => Buffer.from(JSON.stringify(part)).toString('base64url'))
    .join('.')
  return `${body}.${createHmac('sha256', JWT_SECRET).update(body).digest('base64url')}`
}

/**
 * Runs statements in one transaction.
 * @param {string} text
 */
export async function sql(text) {
  const response = await fetch(SQL_URL, { method: 'POST', body: text })
  assert.equal(response.status, 200, await response.text())
}

/**
 * Makes a new user with a stock client, which disconnects when the test ends.
 * @param {import('node:test').TestContext} t
 * @param {{ memberOf?: string, seconds?: number }} [options] A private topic, and the token's life.
 */
export async function user(t, { memberOf, seconds } = {}) {
  const id = randomUUID()
  if (memberOf) await sql(`insert into members values ('${memberOf}', '${id}')`)
  let token = sign({ role: 'authenticated', sub: id }, seconds)
  const client = createClient(SERVER_URL, sign({ role: 'anon' }), {
    auth: { persistSession: false, autoRefreshToken: false },
    realtime: { timeout: patient.timeout },
    accessToken: async () => token,
  })
  await client.realtime.setAuth(token)
  t.after(async () => {
    await client.removeAllChannels()
    await client.realtime.disconnect()
  })
  const refresh = async () => {
    token = sign({ role: 'authenticated', sub: id })
    await client.realtime.setAuth(token)
  }
  const channel = (topic, config = {}) => {
    const made = client.channel(topic, { config })
    if (config.private && CLIENT === 'supabase-v1') sendPrivate(made)
    return made
  }
  return { id, refresh, channel }
}

/**
 * supabase-js 2.39 predates private channels and leaves the flag out of its join, so this puts it in.
 * @param {any} channel
 */
function sendPrivate(channel) {
  const update = channel.updateJoinPayload.bind(channel)
  channel.updateJoinPayload = (payload) =>
    update(payload.config ? { ...payload, config: { ...payload.config, private: true } } : payload)
}

/**
 * Returns a callback, and a function that gives its calls' arguments in turn.
 * @returns {[(...args: any[]) => void, () => Promise<any[]>]}
 */
function queue() {
  const emitter = new EventEmitter()
  const calls = on(emitter, 'call')
  return [(...args) => emitter.emit('call', ...args), async () => (await calls.next()).value]
}

/**
 * Binds a callback, and returns a function that gives its payloads in turn.
 * @param {any} channel
 * @param {string} type
 * @param {object} [filter]
 * @returns {() => Promise<any>}
 */
export function listen(channel, type, filter = { event: '*' }) {
  const [callback, next] = queue()
  channel.on(type, filter, callback)
  return async () => (await next())[0]
}

/**
 * Subscribes, and returns a function that gives each status with its error in turn.
 * @param {any} channel
 * @returns {() => Promise<[string, Error?]>}
 */
export function statuses(channel) {
  const [callback, next] = queue()
  channel.subscribe(callback)
  return next
}

/**
 * Subscribes channels that have to succeed.
 * @param {...any} channels
 */
export async function subscribe(...channels) {
  for (const channel of channels) {
    const [status, error] = await statuses(channel)()
    assert.equal(status, 'SUBSCRIBED', error)
  }
}
