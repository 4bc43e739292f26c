import { instantiate } from "./template.js";

const MAX_ENTRIES = 200;
const MAX_CHARACTERS = 10_000;
const ONE_LINE = 240;

/**
 * @typedef {object} Entry
 * @property {"broadcast" | "change" | "presence" | "status" | "error"} kind
 * @property {string} title
 * @property {string} [note] A sentence for people.
 * @property {unknown} [data] Shown as JSON.
 */

/** The latest events of one client. Everything in it is set as text, never as markup. */
export class Feed {
  /** @type {(Entry & {time: Date})[]} */
  #waiting = [];
  #element;

  /** @param {HTMLElement} element */
  constructor(element) {
    this.#element = element;
  }

  /**
   * Entries are drawn once per animation frame, so a burst costs one layout.
   *
   * @param {Entry} entry
   */
  add(entry) {
    if (this.#waiting.length === 0) requestAnimationFrame(() => this.#draw());
    this.#waiting.push({ ...entry, time: new Date() });
    if (this.#waiting.length > MAX_ENTRIES) this.#waiting.shift();
  }

  /** Forgets every entry. */
  clear() {
    this.#waiting = [];
    this.#element.replaceChildren();
  }

  #draw() {
    const feed = this.#element;
    const following = feed.scrollHeight - feed.scrollTop - feed.clientHeight < 40;
    feed.append(...this.#waiting.splice(0).map(render));
    while (feed.childElementCount > MAX_ENTRIES) feed.firstElementChild.remove();
    if (following) feed.scrollTop = feed.scrollHeight;
  }
}

/**
 * @param {Entry & {time: Date}} entry
 * @returns {HTMLElement}
 */
function render({ kind, title, note, data, time }) {
  const entry = instantiate("entry");
  entry.dataset.kind = kind;
  entry.querySelector(".kind").textContent = kind;
  entry.querySelector("strong").textContent = title;
  entry.querySelector("time").textContent = time.toLocaleTimeString("en-GB", { timeStyle: "medium" });
  entry.querySelector("p").textContent = note ?? "";
  entry.querySelector("pre").textContent = data === undefined ? "" : format(data);
  return entry;
}

/**
 * @param {unknown} data
 * @returns {string}
 */
function format(data) {
  const indented = JSON.stringify(data, null, 2);
  if (indented.length <= ONE_LINE) return indented.replace(/\n */g, " ");
  if (indented.length <= MAX_CHARACTERS) return indented;
  return `${indented.slice(0, MAX_CHARACTERS)}\n… and ${indented.length - MAX_CHARACTERS} more characters`;
}
