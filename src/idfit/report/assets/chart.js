// What the charts share: ticks, text, a title and a legend, and saving as a vector file.

const [INK, PALE, RED] = ["#1c2430", "#e6e9ee", "#d1242f"];

function roundTicks(low, high, count) {
  const rough = (high - low) / count;
  const power = 10 ** Math.floor(Math.log10(rough));
  const step = power * [1, 2, 5, 10].find((factor) => factor * power >= rough * 0.99);
  const ticks = [];
  for (let n = Math.ceil(low / step); n * step <= high; n++) ticks.push(n * step);
  return ticks;
}

// Decades, and on a short axis also 2 and 5 times each.
function logTicks(low, high) {
  const ticks = [];
  for (let n = Math.floor(Math.log10(low)); 10 ** n <= high; n++) {
    ticks.push(...(high > 100 * low ? [1] : [1, 2, 5]).map((factor) => factor * 10 ** n));
  }
  return ticks.filter((tick) => low <= tick && tick <= high);
}

const tickLabel = (x) => (Math.abs(x) >= 1e6 ? Number(x.toPrecision(3)).toExponential().replace("+", "") : brief(x));
const path = (d, attributes) => shape("path", { d, fill: "none", ...attributes });
const box = (x0, y0, x1, y1) => `M${x0},${y0}H${x1}V${y1}H${x0}Z`;
const text = (words, x, y, anchor, more = {}) => shape("text", { x, y, "text-anchor": anchor, ...more }, words);
const upright = (words, y) => text(words, -y, 15, "middle", { transform: "rotate(-90)" });

// An empty chart with a title, and a legend of [name, colour] below it. The plot has room for `height` below both.
function chart(title, legend, width, height) {
  const heading = shape("g", {}, text(title, 8, 18, "start", { "font-weight": "bold", class: "title" }));
  let [x, y] = [8, 42];
  for (const [name, colour] of legend) {
    const length = 34 + 7.8 * name.length;
    if (x + length > width) [x, y] = [8, y + 20];
    heading.append(path(box(x, y - 10, x + 12, y + 2), { fill: colour }), text(name, x + 17, y, "start", { class: "key" }));
    x += length;
  }
  const plot = shape("g", { transform: `translate(0,${y + 10})` });
  const size = { viewBox: `0 0 ${width} ${y + 10 + height}`, "font-family": "sans-serif", "font-size": 14 };
  return { svg: shape("svg", { ...size, role: "img", "aria-label": title, class: "chart" }, heading, plot), plot };
}

function saveButton(svg) {
  const button = element("button", { class: "save" }, "Save as SVG");
  button.onclick = () => {
    const file = new Blob([new XMLSerializer().serializeToString(svg)], { type: "image/svg+xml" });
    const name = svg.getAttribute("aria-label").replace(/[^\w.]+/g, "_").slice(0, 80);
    element("a", { href: URL.createObjectURL(file), download: `${name}.svg` }).click();
  };
  return button;
}

// Fill a menu with new names, and keep the choice if it is among them.
function refill(menu, names) {
  const chosen = menu.selectedOptions[0]?.textContent;
  menu.replaceChildren(...options(names));
  menu.value = Math.max(0, names.indexOf(chosen));
}
