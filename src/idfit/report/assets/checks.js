// The evidence of any check in any class.

function drawEvidence(title, { x_label, y_label, x: given, y: values, errors, expected, marked, logarithmic }) {
  const [left, right, top, bottom] = [84, 690, 8, 290];
  const named = typeof given[0] === "string";
  const at = named ? given.map((_, i) => i) : given;
  const each = (value, i) => (Array.isArray(value) ? value[i] : value);
  const wanted = at.map((_, i) => each(expected, i));
  const ends = [...values.flatMap((y, i) => [y - errors[i], y + errors[i]]), ...wanted].filter(Number.isFinite);
  const padded = (numbers, least) => {
    const [from, to] = [Math.min(...numbers), Math.max(...numbers)];
    const margin = Math.max(0.06 * (to - from), least) || 1;
    return [from - margin, to + margin];
  };
  const [first, last] = padded(at, named ? 0.6 : 0);
  const [low, high] = logarithmic ? [0.3, 3 * Math.max(1, ...ends)] : padded(ends, 0);
  const scaled = (y) => (logarithmic ? Math.log(Math.max(y, low)) : y);
  const x = (value) => left + ((right - left) * (value - first)) / (last - first);
  const y = (value) => bottom - ((bottom - top) * (scaled(value) - scaled(low))) / (scaled(high) - scaled(low));
  const legend = [["measured", "#0072b2"], ["fails the check", RED], ["expected (dashed)", "#8a919c"]];
  const { svg, plot } = chart(title, legend, 710, named ? 420 : 340);

  const line = at.flatMap((place, i) => (wanted[i] === null ? [] : [`${x(place)},${y(wanted[i])}`]));
  if (line.length) plot.append(path(`M${line.join("L")}`, { stroke: "#8a919c", "stroke-dasharray": "5 4" }));
  at.forEach((place, i) => {
    if (values[i] === null) return;
    const colour = each(marked, i) ? RED : "#0072b2";
    plot.append(path(`M${x(place)},${y(values[i] - errors[i])}V${y(values[i] + errors[i])}`, { stroke: colour }));
    plot.append(shape("circle", { cx: x(place), cy: y(values[i]), r: 3.2, fill: colour }));
  });
  for (const tick of named ? at.filter((i) => i % Math.ceil(at.length / 24) === 0) : roundTicks(first, last, 7)) {
    const slanted = { transform: `rotate(-30 ${x(tick)} ${bottom + 16})`, "font-size": 11 };
    plot.append(path(`M${x(tick)},${bottom}v-5`, { stroke: INK }));
    plot.append(named ? text(given[tick], x(tick), bottom + 16, "end", slanted) : text(brief(tick, 7), x(tick), bottom + 18, "middle"));
  }
  for (const tick of logarithmic ? logTicks(low, high) : roundTicks(low, high, 6)) {
    plot.append(path(`M${left},${y(tick)}h5`, { stroke: INK }), text(tickLabel(tick), left - 6, y(tick) + 5, "end"));
  }
  plot.append(path(box(left, top, right, bottom), { stroke: INK }), upright(y_label, (top + bottom) / 2));
  plot.append(text(x_label, (left + right) / 2, named ? 414 : 334, "middle"));
  return svg;
}

function startChecks(data, root) {
  const names = Object.keys(data);
  const checks = element("select", { "aria-label": "check" }, ...options(names));
  const [places, output] = [element("select", { "aria-label": "class of the check" }), element("div")];
  places.onchange = () => {
    const { place, verdict, message, evidence } = data[names[checks.value]][places.value];
    const title = `${names[checks.value]} in ${place}: ${verdict}`;
    const drawn = evidence?.y.length ? drawEvidence(title, evidence) : null;
    output.replaceChildren(element("p", { class: "note" }, `${title}. ${message}`), ...(drawn ? [drawn, saveButton(drawn)] : []));
  };
  checks.onchange = () => {
    refill(places, data[names[checks.value]].map((finding) => finding.place));
    places.onchange();
  };
  root.append(element("div", { class: "controls" }, checks, places), output);
  checks.onchange();
}

if (document.getElementById("check-chart")) startChecks(embedded("check-data"), document.getElementById("check-chart"));
