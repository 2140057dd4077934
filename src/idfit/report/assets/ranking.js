// What drives the error of a chosen result, as bars.

// Rows are [label, value, colour]. Dashed lines stand at the `marks`.
function drawBars(title, legend, rows, marks) {
  const [left, right, step] = [520, 900, 26];
  const values = [0, ...marks, ...rows.map((row) => row[1])];
  const [low, high] = [1.05 * Math.min(...values), 1.05 * Math.max(...values) || 1];
  const x = (value) => left + ((right - left) * (value - low)) / (high - low);
  const bottom = step * rows.length + 6;
  const { svg, plot } = chart(title, legend, 990, bottom + 26);
  rows.forEach(([label, value, colour], i) => {
    const middle = step * (i + 0.5) + 3;
    const squeezed = label.length > 72 ? { textLength: left - 14, lengthAdjust: "spacingAndGlyphs" } : {};
    plot.append(text(label, left - 8, middle + 5, "end", { class: "label", ...squeezed }));
    plot.append(path(box(x(0), middle - 8, x(value), middle + 8), { fill: colour, class: "bar" }));
    plot.append(text(brief(value, 2), right + 10, middle + 5, "start", { class: "value" }));
  });
  for (const mark of marks) plot.append(path(`M${x(mark)},0V${bottom}`, { stroke: INK, "stroke-dasharray": "5 4" }));
  for (const tick of roundTicks(low, high, 4)) {
    plot.append(path(`M${x(tick)},${bottom}v-5`, { stroke: INK }), text(brief(tick, 3), x(tick), bottom + 18, "middle"));
  }
  plot.append(path(box(left, 0, right, bottom), { stroke: INK }));
  return svg;
}

function drawRanking(place, { key, result, total, parts, parameters, errorFit }) {
  const name = [key, place].filter(Boolean).join(" in ");
  const kinds = [["statistical", "#0072b2"], ["model", "#e69f00"], ["inputs of the corrections", "#009e73"]];
  const used = kinds.filter(([, colour]) => parts.some((part) => part[2] === colour));
  const budget = drawBars(`${name} = ${result}: causes of the error`, [...used, ["total error (dashed)", INK]], parts, [total]);
  const nodes = [element("div", { id: "budget" }, budget, saveButton(budget))];
  if (!parameters.length) {
    return [...nodes, element("p", { class: "note" }, "No single line-shape parameter stands out in this result's error.")];
  }
  const [up, down] = ["#0072b2", "#cc79a7"];
  const rows = parameters.map(([id, meaning, shift]) => [`${meaning} – ${id}`, shift, shift < 0 ? down : up]);
  const legend = [["the result rises", up], ["it falls", down], ["whole error from the fit (dashed)", INK]];
  const shifts = drawBars(`${name}: shift for +1σ of a parameter`, legend, rows, [-errorFit, errorFit]);
  return [...nodes, element("div", { id: "parameters" }, shifts, saveButton(shifts))];
}

function startRanking(data, root) {
  const classes = element("select", { "aria-label": "class" }, ...options(data.map((each) => each.name)));
  const [quantities, output] = [element("select", { "aria-label": "result" }), element("div")];
  quantities.onchange = () => {
    const chosen = data[classes.value];
    output.replaceChildren(...drawRanking(chosen.name, chosen.quantities[quantities.value]));
  };
  classes.onchange = () => {
    refill(quantities, data[classes.value].quantities.map((each) => each.key));
    quantities.onchange();
  };
  classes.hidden = data.length === 1;
  root.append(element("div", { class: "controls" }, classes, quantities), output);
  classes.onchange();
}

if (document.getElementById("ranking-chart")) startRanking(embedded("ranking-data"), document.getElementById("ranking-chart"));
