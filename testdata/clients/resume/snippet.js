// Runs the code of docs/resume.md, which cmd/internal/e2e/resume passes in SNIPPET, and prints
// what the app sees.
import { runInThisContext } from 'node:vm'
import { createClient } from 'supabase-current'
import WebSocket from 'ws'

const { SNIPPET, SERVER_URL, TOKEN } = process.env

Object.assign(globalThis, {
  // Node 22's own WebSocket fires no close event when it cannot connect, which ends the retries.
  supabase: createClient(SERVER_URL, TOKEN, { accessToken: async () => TOKEN, realtime: { transport: WebSocket } }),
  onMessage: (message) => console.log('message', message.payload.n),
  onChange: (change) => console.log('row', change.new.id),
  reload: () => console.log('reload'),
})
runInThisContext(SNIPPET, 'docs/resume.md')
