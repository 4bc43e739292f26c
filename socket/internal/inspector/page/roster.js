const MAX_SHOWN = 50;

/** @typedef {Record<string, {metas: {phx_ref: string}[]}>} Presences */

/** Who is present on one channel. */
export class Roster {
  /** @type {Map<string, {phx_ref: string}[]>} */
  #members = new Map();
  #element;

  /** @param {HTMLElement} element A list. */
  constructor(element) {
    this.#element = element;
  }

  /** @param {Presences} state */
  reset(state) {
    this.#members.clear();
    this.apply({ joins: state, leaves: {} });
  }

  /** @param {{joins: Presences, leaves: Presences}} diff */
  apply({ joins, leaves }) {
    for (const [key, { metas }] of Object.entries(joins)) {
      this.#members.set(key, [...this.#without(key, metas), ...metas]);
    }
    for (const [key, { metas }] of Object.entries(leaves)) {
      const remaining = this.#without(key, metas);
      if (remaining.length > 0) this.#members.set(key, remaining);
      else this.#members.delete(key);
    }
    this.#draw();
  }

  /**
   * @param {string} key
   * @param {{phx_ref: string}[]} metas
   * @returns {{phx_ref: string}[]} The key's metas other than those.
   */
  #without(key, metas) {
    const refs = new Set(metas.map((meta) => meta.phx_ref));
    return (this.#members.get(key) ?? []).filter((meta) => !refs.has(meta.phx_ref));
  }

  #draw() {
    const labels = [...this.#members].slice(0, MAX_SHOWN).map(([key, metas]) => (metas.length > 1 ? `${key} ×${metas.length}` : key));
    if (this.#members.size > MAX_SHOWN) labels.push(`and ${this.#members.size - MAX_SHOWN} more`);
    this.#element.replaceChildren(...labels.map((textContent) => Object.assign(document.createElement("li"), { textContent })));
  }
}
