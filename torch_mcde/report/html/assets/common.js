// The page's data, and small helpers for all other scripts.
"use strict";

const report = JSON.parse(document.getElementById("report-data").textContent);

function byId(id) {
  return document.getElementById(id);
}

/** Make an element. A child that is a string becomes a text node, so it is never read as markup. */
function element(tag, properties, ...children) {
  const node = Object.assign(document.createElement(tag), properties);
  node.append(...children);
  return node;
}

/** Make an element for a user's text, which keeps its spaces and its direction. */
function typed(text) {
  return element("span", { className: "typed" }, text);
}

/** Return a text, or both its ends if it is too long for a table. */
function shortened(text) {
  const END = 150;
  if (text.length <= 4 * END) {
    return text;
  }
  const characters = Array.from(text);
  return `${characters.slice(0, END).join("")} … ${characters.slice(-END).join("")}`;
}

function button(onclick, ...children) {
  return element("button", { type: "button", onclick }, ...children);
}

/** Return the typed array that `packed` in packing.py wrote. */
function unpack({ dtype, base64 }) {
  const types = { float64: Float64Array, int32: Int32Array, uint8: Uint8Array };
  const text = atob(base64);
  const bytes = new Uint8Array(text.length);
  for (let index = 0; index < text.length; index++) {
    bytes[index] = text.charCodeAt(index);
  }
  return new types[dtype](bytes.buffer);
}

/** Return the indices of an array at which `isWanted(index)` holds. */
function indicesWhere(array, isWanted) {
  return Array.from(array.keys()).filter(isWanted);
}

function pick(array, indices) {
  return indices.map((index) => array[index]);
}

function formatCount(count) {
  return count.toLocaleString("en-US");
}

function formatShare(share) {
  return `${Math.round(100 * share)}%`;
}

/** Return "1 row" or "2,000 rows". */
function countOf(count, thing) {
  return `${formatCount(count)} ${thing}${count === 1 ? "" : "s"}`;
}
