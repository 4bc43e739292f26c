import { Channel } from "./channel.js";
import { Feed } from "./feed.js";
import { parseExact } from "./frames.js";
import { Roster } from "./roster.js";
import { instantiate } from "./template.js";

const STATES = { idle: "Not joined", joining: "Joining…", joined: "Joined", refused: "Refused" };

/** One client on the page: its settings, its channel and what that receives. */
export class Pane {
  element = instantiate("pane");
  feed = new Feed(this.part(".feed"));
  #roster = new Roster(this.part(".presence ul"));
  /** @type {Channel | undefined} */
  #channel;
  #name;

  /**
   * @param {string} name The heading, and the presence key.
   * @param {Partial<import("./channel.js").Settings>} settings
   */
  constructor(name, settings) {
    this.#name = name;
    this.element.setAttribute("aria-label", name);
    this.part("h2").textContent = name;
    this.part(".avatar").textContent = name.split(" ").at(-1)[0];
    for (const [key, value] of Object.entries(settings)) {
      this.part(".settings").elements[key][typeof value === "boolean" ? "checked" : "value"] = value;
    }
    this.#describe(this.#settings());
    this.#showState("idle");

    this.onSubmit(".settings", () => this.join());
    this.onSubmit(".broadcast", (fields) => this.#broadcast(fields.event.value, fields.payload.value));
    this.part(".leave").onclick = () => this.#leave();
    this.part(".clear").onclick = () => this.feed.clear();
    this.part(".remove").onclick = () => {
      this.#leave();
      this.element.remove();
      document.getElementById("add-client").focus();
    };
  }

  /**
   * @param {string} selector
   * @returns {any} The element of this pane that matches.
   */
  part(selector) {
    return this.element.querySelector(selector);
  }

  /**
   * @param {string} selector A form of this pane.
   * @param {(fields: Record<string, HTMLInputElement>) => void} handle
   */
  onSubmit(selector, handle) {
    const form = this.part(selector);
    form.onsubmit = (/** @type {SubmitEvent} */ event) => {
      event.preventDefault();
      handle(form.elements);
    };
  }

  /** Opens the settings, with the cursor in the token's field. */
  edit() {
    this.part("details").open = true;
    this.part("[name=token]").focus();
  }

  /** Joins with the settings as they stand, in place of any earlier channel. */
  join() {
    this.#leave();
    const settings = this.#settings();
    this.#describe(settings);
    this.#channel = new Channel(settings, {
      state: (state) => this.#showState(state),
      event: (event, payload) => this.#showEvent(event, payload),
      status: (title) => this.feed.add({ kind: "status", title }),
      error: (title, note) => this.feed.add({ kind: "error", title, note }),
    });
  }

  #leave() {
    this.#channel?.close();
    this.#showState("idle");
  }

  /** @returns {import("./channel.js").Settings} */
  #settings() {
    const fields = this.part(".settings").elements;
    return {
      name: this.#name,
      token: fields.token.value.trim(),
      topic: fields.topic.value.replace(/^realtime:/, ""),
      table: fields.table.value.trim(),
      filter: fields.filter.value.trim(),
      private: fields.private.checked,
      presence: fields.presence.checked,
      track: fields.track.checked,
    };
  }

  /**
   * @param {string} event
   * @param {string} json
   */
  #broadcast(event, json) {
    if (!this.#channel?.joined) {
      this.feed.add({ kind: "error", title: "Not sent", note: "Only a client that has joined can broadcast." });
      return;
    }
    try {
      this.#channel.broadcast(event, parseExact(json));
    } catch (error) {
      this.feed.add({ kind: "error", title: "Not sent", note: `The payload must be JSON: ${error.message}` });
    }
  }

  /** @param {import("./channel.js").Settings} settings */
  #describe({ token, topic, table, private: isPrivate }) {
    this.part(".claims").textContent = this.part(".claims").title = describeToken(token);
    this.part(".channel").textContent = topic && [topic, isPrivate ? "private" : "public", table].filter(Boolean).join(" · ");
  }

  /** @param {import("./channel.js").State} state */
  #showState(state) {
    this.part(".state").dataset.state = state;
    this.part(".state").textContent = STATES[state];
    if (state !== "joined") this.#roster.reset({});
  }

  /**
   * @param {string} event
   * @param {any} payload
   */
  #showEvent(event, payload) {
    switch (event) {
      case "broadcast":
        this.feed.add({
          kind: "broadcast",
          title: `${payload.event}, from ${payload.meta?.cursor ? "the database" : "a client"}`,
          data: payload.payload,
        });
        break;
      case "postgres_changes":
        this.feed.add(describeChange(payload.data));
        break;
      case "presence_state":
        this.#roster.reset(payload);
        break;
      case "presence_diff":
        this.#roster.apply(payload);
        this.#showPresences("tracked", payload.joins);
        this.#showPresences("left", payload.leaves, payload.joins);
        break;
      case "system":
        if (payload.status === "error") this.feed.add({ kind: "error", title: "From the server", note: payload.message });
        else this.feed.add({ kind: "status", title: payload.message });
        break;
    }
  }

  /**
   * @param {string} verb
   * @param {import("./roster.js").Presences} presences
   * @param {import("./roster.js").Presences} except Keys to leave out: tracking again is a join and a leave in one diff.
   */
  #showPresences(verb, presences, except = {}) {
    for (const [key, { metas }] of Object.entries(presences)) {
      if (Object.hasOwn(except, key)) continue;
      const fields = Object.entries(metas.at(-1)).filter(([field]) => !field.startsWith("phx_ref"));
      this.feed.add({ kind: "presence", title: `${key} ${verb}`, data: fields.length > 0 ? Object.fromEntries(fields) : undefined });
    }
  }
}

/**
 * @param {any} change The data of a postgres_changes event.
 * @returns {import("./feed.js").Entry}
 */
function describeChange({ type, schema, table, record, old_record, errors }) {
  const data = { INSERT: record, DELETE: old_record }[type] ?? { record, old_record };
  return { kind: "change", title: `${type} on ${schema}.${table}`, note: errors?.join("\n"), data };
}

/**
 * @param {string} token
 * @returns {string} What the token claims. Only the server can say whether it is valid.
 */
function describeToken(token) {
  if (!token) return "no token yet";
  try {
    const segment = atob(token.split(".")[1].replaceAll("-", "+").replaceAll("_", "/"));
    const { role, sub } = JSON.parse(new TextDecoder().decode(Uint8Array.from(segment, (c) => c.charCodeAt(0))));
    return [role ?? "no role", sub].filter(Boolean).join(" · ");
  } catch {
    return "not a JWT";
  }
}
