/**
 * The frames of protocol 2.0.0.
 *
 * @typedef {object} Frame
 * @property {string | null} ref
 * @property {string} topic
 * @property {string} event
 * @property {any} payload
 */

const USER_BROADCAST = 4;
const JSON_ENCODING = 1;
const SHOWN_BYTES = 256;

/**
 * Parses JSON. Where the browser can, a number that a double would alter, such
 * as a large bigint, keeps its digits when it is printed again.
 *
 * @param {string} text
 * @returns {any}
 */
export function parseExact(text) {
  const { rawJSON } = /** @type {{rawJSON?: (source: string) => object}} */ (JSON);
  /** @type {(key: string, value: unknown, context?: {source: string}) => unknown} */
  const revive = (_key, value, context) =>
    rawJSON && typeof value === "number" && String(value) !== context.source ? rawJSON(context.source) : value;
  return JSON.parse(text, revive);
}

/**
 * @param {string | ArrayBuffer} data A text frame, or a binary broadcast.
 * @returns {Frame}
 */
export function decode(data) {
  if (typeof data === "string") {
    const [, ref, topic, event, payload] = parseExact(data);
    return { ref, topic, event, payload };
  }

  const bytes = new Uint8Array(data);
  const [kind, topicSize, eventSize, metaSize, encoding] = bytes;
  if (kind !== USER_BROADCAST) throw new Error(`unknown binary frame of type ${kind}`);
  let offset = 5;
  /** @type {(size: number) => string} */
  const take = (size) => new TextDecoder().decode(bytes.subarray(offset, (offset += size)));
  const topic = take(topicSize);
  const event = take(eventSize);
  const meta = metaSize > 0 ? JSON.parse(take(metaSize)) : undefined;
  const payload = encoding === JSON_ENCODING ? parseExact(take(bytes.length)) : describeBytes(bytes.subarray(offset));
  return { ref: null, topic, event: "broadcast", payload: { event, meta, payload } };
}

/**
 * @param {Uint8Array} bytes
 * @returns {{bytes: number, hex: string}}
 */
function describeBytes(bytes) {
  const hex = Array.from(bytes.subarray(0, SHOWN_BYTES), (byte) => byte.toString(16).padStart(2, "0")).join("");
  return { bytes: bytes.length, hex: bytes.length > SHOWN_BYTES ? `${hex}…` : hex };
}
