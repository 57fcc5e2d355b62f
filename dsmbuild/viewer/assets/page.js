// What all pages share. pages.py joins this file, any 3D view, and the page's own script.
"use strict";

/** Return the first element that matches a CSS selector. */
function $(selector) {
  return document.querySelector(selector);
}

/** The data that Python put into the page. */
const data = JSON.parse($("#data").textContent);

/** Make an HTML element. A child that is a string becomes text, and never markup. */
function element(tag, properties, ...children) {
  const node = Object.assign(document.createElement(tag), properties);
  node.append(...children);
  return node;
}

/** Make one entry of a legend: a patch of colour and its label. */
function legendEntry([label, colour]) {
  const patch = element("i", { style: `background: ${colour}` });
  return element("span", {}, patch, label);
}

/** Return a number with its noun, as in "1 face" and "1,200 faces". */
function countPhrase(count, noun) {
  return `${count.toLocaleString("en")} ${noun}${count === 1 ? "" : "s"}`;
}

/** Show a message in the page's alert. An empty text clears it. */
function showProblem(text) {
  $("#problem").textContent = text;
}
