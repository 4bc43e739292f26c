import assert from "node:assert/strict";
import { existsSync } from "node:fs";
import path from "node:path";
import { after, test } from "node:test";
import { chromium } from "playwright-core";

const { DEV_URL, SERVE_URL, ALICE_TOKEN, SERVICE_KEY, INSPECTOR_SCREENSHOTS, CHROMIUM, PATH } = process.env;

const executablePath =
  CHROMIUM ??
  ["chromium", "chromium-browser", "google-chrome"]
    .flatMap((name) => PATH.split(path.delimiter).map((dir) => path.join(dir, name)))
    .find(existsSync);
assert.ok(executablePath, "the inspector's tests need chromium on PATH, or its full path in CHROMIUM");

const browser = await chromium.launch({
  executablePath,
  args: [
    ...(process.getuid() === 0 ? ["--no-sandbox"] : []),
    "--disable-gpu",
    "--disable-quic",
    "--no-first-run",
    "--disable-background-networking",
    "--disable-component-update",
    "--disable-sync",
  ],
});
after(() => browser.close());

// Opens the page. A script error, a breach of the content policy or an outside request fails the test.
async function open(t, url, prepare = async () => {}) {
  const page = await browser.newPage({ viewport: { width: 1120, height: 640 } });
  page.setDefaultTimeout(30_000);
  const faults = [];
  page.on("pageerror", (error) => faults.push(error.message));
  page.on("console", (message) => /Content.Security.Policy|Trusted/i.test(message.text()) && faults.push(message.text()));
  page.on("request", (request) => new URL(request.url()).origin !== new URL(url).origin && faults.push(request.url()));
  t.after(async () => {
    await page.close();
    assert.deepEqual(faults, []);
  });
  await prepare(page);
  await page.goto(url);
  return page;
}

const pane = (page, name) => page.getByRole("region", { name });
const entries = (client, kind) => client.locator(`.entry[data-kind=${kind}]`);
const shows = (client, kind, hasText) => entries(client, kind).filter({ hasText }).first().waitFor();
const becomes = (client, state) => client.getByRole("status").getByText(state, { exact: true }).waitFor();
const press = (client, name) => client.getByRole("button", { name, exact: true }).click();

async function insert(client, text) {
  await client.getByLabel("Message").fill(text);
  await press(client, "Insert row");
}

async function openDemo(t, prepare) {
  const page = await open(t, `${DEV_URL}/inspector`, prepare);
  const [alice, bob] = [pane(page, "Alice"), pane(page, "Bob")];
  await becomes(alice, "Joined");
  await becomes(bob, "Refused");
  return { page, alice, bob };
}

async function photograph(page, name) {
  if (!INSPECTOR_SCREENSHOTS) return;
  await page.mouse.move(0, 0);
  for (const colorScheme of ["dark", "light"]) {
    await page.emulateMedia({ colorScheme });
    await page.screenshot({ path: path.join(INSPECTOR_SCREENSHOTS, `${name}-${colorScheme}.png`) });
  }
}

const rest = (event, type, body) => post(`broadcast/room%3Alobby/events/${event}?private=true`, type, body);

async function post(route, type, body) {
  const response = await fetch(`${DEV_URL}/api/${route}`, {
    method: "POST",
    headers: { apikey: SERVICE_KEY, "content-type": type },
    body,
  });
  assert.equal(response.status, 202);
}

test("a member sees the trigger fire, and a stranger is refused", async (t) => {
  const { page, alice, bob } = await openDemo(t);
  await shows(alice, "presence", "Alice tracked");
  await page.keyboard.type("Hello, lobby!");
  await page.keyboard.press("Enter");
  await shows(alice, "broadcast", /from the database.*Hello, lobby!/s);
  await shows(alice, "change", /INSERT on chat.messages.*Hello, lobby!/s);
  await shows(bob, "error", "You do not have permissions");

  await insert(bob, "Let me in");
  await shows(bob, "error", "row-level security");
  assert.equal(await entries(bob, "broadcast").count(), 0);
  await photograph(page, "demo");
});

test("a new member hears and is present, until removed", async (t) => {
  const { page, alice, bob } = await openDemo(t);
  await press(bob, "Add to room");
  await becomes(bob, "Joined");
  await alice.getByRole("listitem").getByText("Bob").waitFor();
  await press(bob, "Broadcast");
  await shows(alice, "broadcast", "typing, from a client");
  await insert(alice, "Welcome");
  await shows(bob, "broadcast", "Welcome");

  await press(bob, "Remove from room");
  await becomes(bob, "Refused");
  await shows(alice, "presence", "Bob left");
  assert.deepEqual(await alice.getByRole("listitem").allTextContents(), ["Alice"]);
  await photograph(page, "removed");
});

test("payloads are shown as text, exactly and within bounds", async (t) => {
  const { page, alice } = await openDemo(t);
  const markup = "<img src=x onerror=alert(1)><b>bold</b>";
  await insert(alice, markup);
  await shows(alice, "broadcast", markup);
  assert.equal(await alice.locator("img, b").count(), 0);

  await rest("exact", "application/json", '{"n": 9007199254740993}');
  await shows(alice, "broadcast", "9007199254740993");
  await rest("bytes", "application/octet-stream", new Uint8Array([0, 255]));
  await shows(alice, "broadcast", '"hex": "00ff"');
  await rest("long", "application/json", JSON.stringify({ text: "x".repeat(100_000) }));
  await shows(alice, "broadcast", "more characters");

  await page.setViewportSize({ width: 360, height: 740 });
  assert.ok(await page.locator("main").evaluate((main) => main.scrollWidth <= main.clientWidth), "the page scrolls sideways");
  await photograph(page, "narrow");

  const messages = Array.from({ length: 211 }, (_, n) => ({ topic: "room:lobby", event: "count", payload: { n }, private: true }));
  await post("broadcast", "application/json", JSON.stringify({ messages }));
  await shows(alice, "broadcast", '"n": 210');
  assert.equal(await alice.locator(".entry").count(), 200);
});

test("a pane that is cut off gets what it missed", async (t) => {
  let aliceSocket;
  let offline = false;
  const { alice } = await openDemo(t, (page) =>
    page.routeWebSocket(
      (url) => url.searchParams.get("apikey") === ALICE_TOKEN,
      (socket) => (offline ? socket.close() : (aliceSocket = socket).connectToServer()),
    ),
  );
  offline = true;
  await aliceSocket.close();
  await becomes(alice, "Joining…");
  await Promise.all([alice.page().waitForResponse(/messages$/), insert(alice, "While away")]);
  offline = false;
  await shows(alice, "status", "with nothing missed");
  await shows(alice, "broadcast", "While away");
});

test("under serve it opens empty, and works by keyboard alone", async (t) => {
  const page = await open(t, `${SERVE_URL}/inspector/`);
  const client = pane(page, "Client 1");
  await becomes(client, "Not joined");
  assert.equal(await page.getByRole("button", { name: "Insert row" }).count(), 0);

  const { keyboard } = page;
  const replace = async (text) => {
    await keyboard.press("ControlOrMeta+A");
    await keyboard.insertText(text);
    await keyboard.press("Enter");
  };
  await keyboard.type("wrong");
  await keyboard.press("Tab");
  await replace("room:lobby");
  await shows(client, "error", "Connection refused");

  await keyboard.press("Shift+Tab");
  await replace(ALICE_TOKEN);
  await becomes(client, "Joined");
  for (let tabs = 0; (await page.locator("[name=payload]:focus").count()) === 0; tabs++) {
    assert.ok(tabs < 20, "Tab does not reach the payload");
    await keyboard.press("Tab");
  }
  await replace("{oops");
  await shows(client, "error", "must be JSON");
  await replace('{"by": "keyboard"}');
  await shows(client, "broadcast", "keyboard");
  await photograph(page, "serve");
});
