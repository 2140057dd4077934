"use strict";
// Small helpers. Text only ever enters the page as text nodes, so no name can become markup.

function filled(node, attributes, children) {
  for (const [key, value] of Object.entries(attributes)) node.setAttribute(key, value);
  node.append(...children);
  return node;
}

const element = (name, attributes = {}, ...children) => filled(document.createElement(name), attributes, children);

const shape = (name, attributes = {}, ...children) =>
  filled(document.createElementNS("http://www.w3.org/2000/svg", name), attributes, children);

function embedded(id) {
  const node = document.getElementById(id);
  return node && JSON.parse(node.textContent);
}

const options = (names) => names.map((name, i) => element("option", { value: i }, name));

const brief = (x, digits = 4) => String(Number(x.toPrecision(digits))).replace(/^-/, "−");

function withError(value, error) {
  if (!Number.isFinite(value)) return "–";
  if (!(error > 1e-7 * Math.abs(value))) return brief(value, 5);
  const places = Math.min(20, Math.max(0, 1 - Math.floor(Math.log10(error))));
  return `${value.toFixed(places).replace(/^-/, "−")} ± ${error.toFixed(places)}`;
}

// Paper has no folds to click on, so all of them open for printing.
let closedFolds = [];
addEventListener("beforeprint", () => {
  closedFolds = [...document.querySelectorAll("details:not([open])")];
  for (const fold of closedFolds) fold.open = true;
});
addEventListener("afterprint", () => closedFolds.forEach((fold) => (fold.open = false)));
