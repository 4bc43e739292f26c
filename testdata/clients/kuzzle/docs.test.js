// Runs the snippets of docs/kuzzle.md.
import assert from 'node:assert/strict'
import { randomUUID } from 'node:crypto'
import { readFile } from 'node:fs/promises'
import { test } from 'node:test'
import { patient, sign, sql } from './support.js'

const page = await readFile(new URL('../../../docs/kuzzle.md', import.meta.url), 'utf8')
const snippets = (language) => [...page.matchAll(new RegExp('```' + language + '\n(.*?)```', 'gs'))].map((match) => match[1])

test('the example prints what the page says', patient, async (t) => {
  const [setup, changes] = snippets('sql')
  const expected = snippets('text')[0].trim().split('\n')
  await sql(setup)
  const lines = []
  const { promise, resolve } = Promise.withResolvers()
  t.mock.method(console, 'log', (...words) => lines.push(words.join(' ')) === expected.length && resolve())

  process.env.TOKEN = sign({ role: 'authenticated', sub: randomUUID() })
  const code = snippets('js')[0]
    .replace('kuzzle-sdk', import.meta.resolve('kuzzle-sdk'))
    .replace('4000', new URL(process.env.SERVER_URL).port)
  const { kuzzle } = await import(`data:text/javascript,${encodeURIComponent(`${code}\nexport { kuzzle }`)}`)
  t.after(() => kuzzle.disconnect())
  await sql(changes)
  await promise
  assert.deepEqual(lines, expected)
})
