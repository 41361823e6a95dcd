// Builds and updates elements. Text only ever becomes text nodes, so no name can be markup.

const SVG = "http://www.w3.org/2000/svg";

export const find = (selector, root = document) => root.querySelector(selector);

function fill(element, attributes, children) {
  for (const [name, value] of Object.entries(attributes)) {
    if (value != null && value !== false) element.setAttribute(name, value);
  }
  element.append(...children.flat(Infinity).filter((child) => child != null && child !== false));
  return element;
}

export const html = (tag, attributes, ...children) =>
  fill(document.createElement(tag), attributes, children);

export const svg = (tag, attributes, ...children) =>
  fill(document.createElementNS(SVG, tag), attributes, children);

// Gives `parent` these children, but keeps what is there already wherever it can, so that the
// focus, a selection and a tooltip outlive an update. Elements with a `data-key` are matched by it.
export function patch(parent, children) {
  const wanted = [...html("div", {}, children).childNodes];
  const keyOf = (node, index) => node.dataset?.key ?? index;
  const present = new Map([...parent.childNodes].map((node, index) => [keyOf(node, index), node]));
  const nodes = wanted.map((node, index) => {
    const old = present.get(keyOf(node, index));
    if (old?.nodeName !== node.nodeName) return node;
    present.delete(keyOf(node, index));
    if (!old.isEqualNode(node)) update(old, node);
    return old;
  });
  for (const node of present.values()) node.remove();
  let next = parent.firstChild;
  for (const node of nodes) {
    if (node === next) next = next.nextSibling;
    else parent.insertBefore(node, next);
  }
}

function update(old, node) {
  if (old.nodeType === Node.TEXT_NODE) {
    old.data = node.data;
    return;
  }
  for (const name of old.getAttributeNames()) {
    if (!node.hasAttribute(name)) old.removeAttribute(name);
  }
  for (const { name, value } of node.attributes) {
    if (old.getAttribute(name) !== value) old.setAttribute(name, value);
  }
  if (old.type === "radio") old.checked = node.checked;
  patch(old, [...node.childNodes]);
}
