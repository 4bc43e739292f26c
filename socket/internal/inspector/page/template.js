/**
 * @param {string} id A template of the page.
 * @returns {HTMLElement} A new copy of its element.
 */
export function instantiate(id) {
  const template = /** @type {HTMLTemplateElement} */ (document.getElementById(id));
  return /** @type {HTMLElement} */ (template.content.firstElementChild.cloneNode(true));
}
