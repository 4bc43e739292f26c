import { Pane } from "./pane.js";

/**
 * The chat example, which only `pgrealtime dev` offers.
 *
 * @typedef {{name: string, token: string, member: boolean}} User
 * @typedef {{topic: string, table: string, users: User[]}} Demo
 */

const DEMO = new URL("demo", import.meta.url).href;

/** @returns {Promise<Demo | undefined>} */
export async function loadDemo() {
  const response = await fetch(DEMO);
  return response.status === 200 ? response.json() : undefined;
}

/**
 * A client that can also write to the example's tables.
 *
 * @param {Demo} demo
 * @param {User} user
 * @returns {Pane}
 */
export function demoPane({ topic, table }, { name, token, member }) {
  const pane = new Pane(name[0].toUpperCase() + name.slice(1), { token, topic, table, track: true });

  pane.part(".insert").hidden = false;
  pane.onSubmit(".insert", async ({ body }) => {
    const text = body.value;
    body.value = "";
    await write(pane, "Insert refused", "POST", `${name}/messages`, { body: text });
  });

  const button = pane.part(".membership");
  const label = () => (button.textContent = member ? "Remove from room" : "Add to room");
  label();
  button.hidden = false;
  button.onclick = async () => {
    const wanted = !member;
    if (!(await write(pane, "Membership unchanged", wanted ? "PUT" : "DELETE", `${name}/membership`))) return;
    member = wanted;
    label();
    if (member) pane.join();
  };
  return pane;
}

/**
 * @param {Pane} pane Where a failure is shown.
 * @param {string} title The failure's title.
 * @param {string} method
 * @param {string} path
 * @param {object} [body]
 * @returns {Promise<boolean>} Whether the write was committed.
 */
async function write(pane, title, method, path, body) {
  try {
    const response = await fetch(`${DEMO}/users/${path}`, { method, body: JSON.stringify(body) });
    if (!response.ok) throw new Error((await response.json()).error);
    return true;
  } catch (error) {
    pane.feed.add({ kind: "error", title, note: error.message });
    return false;
  }
}
