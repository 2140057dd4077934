// One spectrum with its components and pulls. Dragging across it calls `zoom` with a range of the signal.

function cropped(spectrum, range) {
  const first = Math.max(0, spectrum.edges.findLastIndex((edge) => edge <= range[0]));
  const end = spectrum.edges.findLastIndex((edge) => edge < range[1]) + 1;
  const part = (row) => row.slice(first, end);
  if (part(spectrum.counts).length < 2) return spectrum;
  const [edges, components] = [spectrum.edges.slice(first, end + 1), spectrum.components.map(part)];
  return { ...spectrum, edges, components, truth: spectrum.truth.map(part), counts: part(spectrum.counts), pulls: part(spectrum.pulls) };
}

function onDrag(plot, area, finish) {
  const place = (event) => new DOMPoint(event.clientX, event.clientY).matrixTransform(plot.getScreenCTM().inverse()).x;
  const svg = plot.ownerSVGElement;
  svg.onpointerdown = (down) => {
    const [start, shade] = [place(down), path("", { fill: INK, "fill-opacity": 0.1 })];
    plot.append(shade);
    svg.onpointermove = (move) => shade.setAttribute("d", box(start, area[0], place(move), area[1]));
    svg.onpointerup = svg.onpointerleave = (up) => {
      svg.onpointermove = svg.onpointerup = svg.onpointerleave = null;
      shade.remove();
      if (Math.abs(place(up) - start) > 8) finish([start, place(up)].sort((a, b) => a - b));
    };
  };
}

function drawSpectrum({ name, edges, counts, weight, components, truth, pulls }, { title, species, colours, log, zoom }) {
  const [left, right, top, middle, below, bottom] = [78, 690, 8, 310, 320, 400];
  const centres = counts.map((_, b) => (edges[b] + edges[b + 1]) / 2);
  const total = centres.map((_, b) => components.reduce((sum, part) => sum + part[b], 0));
  const errors = counts.map((n) => Math.sqrt(n * weight));
  const highest = Math.max(weight, ...total, ...counts.map((n, b) => n + errors[b]));
  const lowest = Math.max(Math.min(highest, ...counts.filter((n) => n > 0)) / 2, highest / 1e7);
  const [low, high] = log ? [lowest, highest * 2] : [0, highest * 1.07];
  const limit = Math.max(4, 1.15 * Math.max(...pulls.map(Math.abs)));
  const span = edges.at(-1) - edges[0];
  const x = (value) => left + ((right - left) * (value - edges[0])) / span;
  const height = (n) => (log ? Math.log(Math.max(n, low) / low) / Math.log(high / low) : Math.max(n, 0) / high);
  const y = (n) => middle - (middle - top) * height(n);
  const pull = (value) => (below + bottom) / 2 - ((bottom - below) * value) / (2 * limit);
  const curve = (values) => "M" + values.map((n, b) => `${x(centres[b])},${y(n)}`).join("L");
  const legend = [["data", INK], ["model", RED], ...species.map((each, j) => [each, colours[j]])];
  if (truth.length) legend.push(["true labels (dashed)", "#8a919c"]);
  const { svg, plot } = chart(title, legend, 710, 445);

  components.forEach((part, j) => {
    plot.append(path(`${curve(part)}V${middle}H${x(centres[0])}Z`, { fill: colours[j], "fill-opacity": 0.18 }));
    plot.append(path(curve(part), { stroke: colours[j], "stroke-width": 1.5, class: "component" }));
  });
  truth.forEach((part, j) => {
    const steps = part.map((n, b) => `${b ? "V" : `M${x(edges[0])},`}${y(n)}H${x(edges[b + 1])}`);
    plot.append(path(steps.join(""), { stroke: colours[j], "stroke-dasharray": "4 3", class: "truth" }));
  });
  plot.append(path(curve(total), { stroke: RED, "stroke-width": 1.7 }));
  counts.forEach((n, b) => {
    if (n <= 0) return;
    plot.append(path(`M${x(centres[b])},${y(n - errors[b])}V${y(n + errors[b])}`, { stroke: INK }));
    const hint = shape("title", {}, `data ${brief(n, 7)}, model ${brief(total[b], 3)}, pull ${brief(pulls[b])}`);
    plot.append(shape("circle", { cx: x(centres[b]), cy: y(n), r: 2.2, fill: INK }, hint));
  });
  plot.append(path(box(left, pull(2), right, pull(-2)), { fill: PALE }));
  const bars = pulls.map((value, b) => box(x(edges[b]), pull(0), x(edges[b + 1]), pull(value)));
  plot.append(path(bars.join(""), { fill: "#4b5868" }));

  let frame = box(left, top, right, middle) + box(left, below, right, bottom);
  for (const tick of roundTicks(edges[0], edges.at(-1), 8)) {
    frame += `M${x(tick)},${middle}v-5M${x(tick)},${bottom}v-5`;
    plot.append(text(brief(tick, 6), x(tick), bottom + 18, "middle"));
  }
  for (const tick of log ? logTicks(low, high) : roundTicks(0, high, 6)) {
    frame += `M${left},${y(tick)}h5`;
    plot.append(text(tickLabel(tick), left - 6, y(tick) + 5, "end", { class: "count" }));
  }
  for (const tick of roundTicks(-0.9 * limit, 0.9 * limit, 4)) {
    frame += `M${left},${pull(tick)}h5`;
    plot.append(text(brief(tick), left - 6, pull(tick) + 5, "end"));
  }
  plot.append(path(frame, { stroke: INK }), text(name, (left + right) / 2, 439, "middle"));
  plot.append(upright("tracks per bin", (top + middle) / 2), upright("pull", (below + bottom) / 2));
  onDrag(plot, [top, bottom], (ends) => zoom(ends.map((at) => edges[0] + (span * (at - left)) / (right - left))));
  return svg;
}
