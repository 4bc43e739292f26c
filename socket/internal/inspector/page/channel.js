import { decode } from "./frames.js";

/**
 * @typedef {object} Settings
 * @property {string} token
 * @property {string} topic
 * @property {string} table Empty for no row changes.
 * @property {string} filter
 * @property {boolean} private
 * @property {boolean} presence
 * @property {boolean} track
 * @property {string} name The presence key.
 *
 * @typedef {"idle" | "joining" | "joined" | "refused"} State
 *
 * @typedef {object} Observer
 * @property {(state: State) => void} state
 * @property {(event: string, payload: any) => void} event What the server pushed.
 * @property {(text: string) => void} status
 * @property {(title: string, cause: string) => void} error
 */

const HEARTBEAT_MS = 25_000;
const RETRY_MS = 2_000;
const PASSING_REASONS = ["database_unavailable", "check_timeout", "rate_limited", "gap"];

/** One channel on a socket of its own. It rejoins by cursor until it is closed or refused. */
export class Channel {
  /** @type {WebSocket | undefined} */
  #socket;
  /** @type {Map<string, (reply: any) => void>} */
  #pending = new Map();
  /** @type {string | null} */
  #cursor = null;
  #settings;
  #observer;
  #joined = false;
  #closed = false;
  #ref = 0;
  #heartbeat = 0;
  #retry = 0;

  /**
   * @param {Settings} settings
   * @param {Observer} observer
   */
  constructor(settings, observer) {
    this.#settings = settings;
    this.#observer = observer;
    this.#connect();
  }

  /** @returns {boolean} */
  get joined() {
    return this.#joined;
  }

  /** Leaves for good. The observer hears nothing more. */
  close() {
    this.#closed = true;
    this.#disconnect();
  }

  /**
   * @param {string} event
   * @param {unknown} payload
   */
  broadcast(event, payload) {
    this.#request("Broadcast refused", "broadcast", { type: "broadcast", event, payload });
  }

  #connect() {
    this.#observer.state("joining");
    const url = new URL("../realtime/v1/websocket", import.meta.url);
    url.search = new URLSearchParams({ apikey: this.#settings.token, vsn: "2.0.0" }).toString();
    const socket = new WebSocket(url.href.replace(/^http/, "ws"));
    socket.binaryType = "arraybuffer";
    socket.onmessage = ({ data }) => this.#receive(decode(data));
    socket.onclose = () => this.#explainHandshake(url);
    socket.onopen = () => {
      socket.onclose = ({ reason }) => this.#rejoin(reason || "The connection closed");
      this.#heartbeat = setInterval(() => socket.send('[null,"0","phoenix","heartbeat",{}]'), HEARTBEAT_MS);
      this.#join();
    };
    this.#socket = socket;
  }

  #disconnect() {
    clearInterval(this.#heartbeat);
    clearTimeout(this.#retry);
    this.#joined = false;
    this.#pending.clear();
    if (!this.#socket) return;
    this.#socket.onopen = this.#socket.onmessage = this.#socket.onclose = null;
    this.#socket.close();
  }

  /** @param {string} cause */
  #rejoin(cause) {
    if (this.#joined) this.#observer.status(`${cause}. Rejoining`);
    this.#disconnect();
    this.#observer.state("joining");
    this.#retry = setTimeout(() => this.#connect(), RETRY_MS);
  }

  /**
   * @param {string} title
   * @param {string} cause
   */
  #refuse(title, cause) {
    this.close();
    this.#observer.error(title, cause);
    this.#observer.state("refused");
  }

  /**
   * Browsers hide why a handshake failed. A plain request to the same URL gets the same answer.
   *
   * @param {URL} url
   */
  async #explainHandshake(url) {
    const response = await fetch(url).catch(() => undefined);
    const body = await response?.json().catch(() => undefined);
    if (this.#closed) return;
    if (response?.status === 401 || response?.status === 429) {
      this.#refuse("Connection refused", body?.error ?? response.statusText);
    } else {
      this.#rejoin("The server did not answer");
    }
  }

  #join() {
    const settings = this.#settings;
    const config = {
      private: settings.private,
      broadcast: { self: true, ack: true },
      presence: { enabled: settings.presence, key: settings.name },
      postgres_changes: settings.table ? [binding(settings.table, settings.filter)] : [],
    };
    this.#push("phx_join", { config, resume_from: this.#cursor }, ({ status, response }) => {
      if (this.#cursor && PASSING_REASONS.includes(response.reason)) return this.#rejoin(response.message);
      if (status !== "ok") return this.#refuse(`Join refused: ${response.reason}`, response.message);
      const missed = response.resumed ? ", with nothing missed" : ", but events may have been missed";
      this.#observer.status(`Joined ${settings.topic}${this.#cursor ? missed : ""}`);
      this.#cursor = response.cursor ?? null;
      this.#joined = true;
      this.#observer.state("joined");
      if (settings.track) {
        this.#request("Presence refused", "presence", { type: "presence", event: "track", payload: {} });
      }
    });
  }

  /**
   * Pushes an event, and reports its refusal under the given title.
   *
   * @param {string} title
   * @param {string} event
   * @param {object} payload
   */
  #request(title, event, payload) {
    this.#push(event, payload, ({ status, response }) => {
      if (status !== "ok") this.#observer.error(`${title}: ${response.reason}`, response.message);
    });
  }

  /**
   * @param {string} event
   * @param {object} payload
   * @param {(reply: any) => void} onReply
   */
  #push(event, payload, onReply) {
    const ref = String(++this.#ref);
    this.#pending.set(ref, onReply);
    this.#socket?.send(JSON.stringify(["1", ref, `realtime:${this.#settings.topic}`, event, payload]));
  }

  /** @param {import("./frames.js").Frame} frame */
  #receive({ ref, event, payload }) {
    // In a broadcast, only meta is the server's word.
    if (event === "broadcast") this.#cursor = payload.meta?.cursor ?? this.#cursor;
    if (event === "postgres_changes" || event === "cursor") this.#cursor = payload.cursor ?? this.#cursor;
    switch (event) {
      case "phx_reply":
        this.#pending.get(ref)?.(payload);
        this.#pending.delete(ref);
        break;
      case "phx_error":
        this.#rejoin("The channel was interrupted");
        break;
      case "phx_close":
        this.close();
        this.#observer.state("refused");
        break;
      default:
        this.#observer.event(event, payload);
    }
  }
}

/**
 * @param {string} name A table, with or without its schema.
 * @param {string} filter
 * @returns {object} An entry of config.postgres_changes.
 */
function binding(name, filter) {
  const dot = name.indexOf(".");
  return { event: "*", schema: dot < 0 ? "public" : name.slice(0, dot), table: name.slice(dot + 1), filter: filter || undefined };
}
