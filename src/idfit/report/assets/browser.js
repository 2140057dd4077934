// The cell browser. browser.py describes the packing of its data.

async function unpack(text, Type) {
  const zipped = new Blob([Uint8Array.from(atob(text), (character) => character.charCodeAt(0))]);
  const stream = zipped.stream().pipeThrough(new DecompressionStream("deflate"));
  const planes = new Uint8Array(await new Response(stream).arrayBuffer());
  const [width, bytes] = [Type.BYTES_PER_ELEMENT, new Uint8Array(planes.length)];
  const size = planes.length / width;
  for (let i = 0; i < planes.length; i++) bytes[(i % size) * width + Math.floor(i / size)] = planes[i];
  return new Type(bytes.buffer);
}

const rowOf = (table, index, size) => Array.from(table.subarray(index * size, (index + 1) * size));

async function openFit(fit) {
  const scores = await unpack(fit.scores, Float32Array);
  const sizes = fit.axes.map((bins) => bins.length);
  const strides = sizes.map((_, i) => sizes.slice(i + 1).reduce((a, b) => a * b, 1));
  const score = (cell) => {
    const [tracks, chi2, ndf, misplaced, converged, surely] = rowOf(scores, cell, 6);
    return { tracks, chi2, ndf, misplaced, converged, surely };
  };
  const binsOf = (cell) => sizes.map((size, i) => Math.floor(cell / strides[i]) % size);
  const [order, stored] = [await unpack(fit.order, Int32Array), await unpack(fit.stored, Int32Array)];
  return { ...fit, size: scores.length / 6, sizes, strides, score, binsOf, order, stored };
}

async function readCell(data, fit, cell) {
  const slot = fit.stored.indexOf(cell);
  if (slot < 0) return null;
  const [block, index, k] = [fit.blocks[Math.floor(slot / fit.blockSize)], slot % fit.blockSize, fit.species.length];
  const spectra = block.signals.map(async (packed, signal) => {
    const [start, step, size, weight] = rowOf(await unpack(packed.frame, Float32Array), index, 4);
    const steps = await unpack(packed.components, Int16Array);
    const row = (table, at) => rowOf(table, at, packed.bins).slice(0, size);
    const labelled = packed.truth && (await unpack(packed.truth, Float32Array));
    const component = (_, j) => {
      let level = 0;
      return row(steps, index * k + j).map((d) => data.floor * weight * Math.expm1((level += d) / data.logSteps));
    };
    return {
      name: fit.signals[signal].name,
      edges: Array.from({ length: size + 1 }, (_, b) => fit.signals[signal].edges[start + step * b]),
      counts: row(await unpack(packed.counts, Float32Array), index),
      pulls: row(await unpack(packed.pulls, Int16Array), index).map((tenths) => tenths / 10),
      components: fit.species.map(component),
      truth: labelled ? fit.species.map((_, j) => row(labelled, index * k + j)) : [],
      weight,
    };
  });
  const numbers = await unpack(block.numbers, Float32Array);
  const rows = fit.species.map((_, j) => rowOf(numbers, index * k + j, 2 * fit.columns.length));
  return { spectra: await Promise.all(spectra), rows };
}

// The measure is that by which the cells are ranked.
function cellColour({ tracks, surely, converged }, highest) {
  if (!converged) return "#000";
  if (!tracks) return "#f2f4f7";
  const share = Math.min(1, surely / highest);
  return `hsl(${55 - 60 * share} 90% ${85 - 48 * share}%)`;
}

// All cells, with the momentum across and the other axes upwards. A click chooses a cell.
function cellMap(fit, choose) {
  const [width, stride] = [fit.sizes[fit.along], fit.strides[fit.along]];
  const height = fit.size / width;
  const cellAt = (column, row) => (Math.floor(row / stride) * width + column) * stride + (row % stride);
  const highest = Math.max(0.01, fit.score(fit.order[Math.floor(0.01 * fit.order.length)]).surely);
  const canvas = element("canvas", { width, height });
  const context = canvas.getContext("2d");
  for (let row = 0; row < height; row++) {
    for (let column = 0; column < width; column++) {
      context.fillStyle = cellColour(fit.score(cellAt(column, row)), highest);
      context.fillRect(column, height - 1 - row, 1, 1);
    }
  }
  canvas.style.height = `${Math.min(260, 28 * height)}px`;
  canvas.onclick = (event) => {
    const within = (share, size) => Math.min(size - 1, Math.max(0, Math.floor(share * size)));
    const row = within(1 - event.offsetY / canvas.clientHeight, height);
    choose(cellAt(within(event.offsetX / canvas.clientWidth, width), row));
  };
  const marker = element("span");
  const mark = (cell) => {
    const row = Math.floor(cell / stride / width) * stride + (cell % stride);
    const place = [fit.binsOf(cell)[fit.along] / width, row / height, 1 / width, 1 / height];
    ["left", "bottom", "width", "height"].forEach((key, i) => (marker.style[key] = `${100 * place[i]}%`));
  };
  const ticks = (list, side) =>
    list.map(([share, label]) => element("small", { class: side, style: `${side}: ${100 * share}%` }, label));
  const { across, acrossTicks, up, upTicks } = fit.map;
  const map = element("div", { class: "map" }, canvas, marker, ...ticks(acrossTicks, "left"), ...ticks(upTicks, "bottom"));
  const key =
    `Click a cell, or use the arrow keys. The colour is the share of tracks misplaced beyond noise, by which the ` +
    `cells are ranked: from 0 (yellow) to ${brief(100 * highest, 2)}% (red). Black did not converge.`;
  const titles = [element("p", { class: "up" }, up), element("p", { class: "across" }, across)];
  return { mark, nodes: [titles[0], map, titles[1], element("p", { class: "note" }, key)] };
}

// The cell that an arrow key leads to on the map, or the same one at its edge.
function neighbour(fit, cell, key) {
  const [width, stride] = [fit.sizes[fit.along], fit.strides[fit.along]];
  const column = fit.binsOf(cell)[fit.along] + ({ ArrowLeft: -1, ArrowRight: 1 }[key] ?? 0);
  const row = Math.floor(cell / stride / width) * stride + (cell % stride) + ({ ArrowDown: -1, ArrowUp: 1 }[key] ?? 0);
  if (column < 0 || column >= width || row < 0 || row >= fit.size / width) return cell;
  return (Math.floor(row / stride) * width + column) * stride + (row % stride);
}

function speciesTable(fit, rows) {
  const header = element("tr", {}, ...["species", ...fit.columns].map((title) => element("th", {}, title)));
  const body = rows.map((row, j) => {
    const swatch = element("i", { class: "swatch", style: `background: ${fit.colours[j]}` });
    const cells = fit.columns.map((_, n) => element("td", {}, withError(row[2 * n], row[2 * n + 1])));
    return element("tr", {}, element("td", {}, swatch, fit.species[j]), ...cells);
  });
  return element("div", { class: "table" }, element("table", {}, header, ...body));
}

const cellName = (fit, cell) => [fit.name, ...fit.binsOf(cell).map((bin, i) => fit.axes[i][bin])].filter(Boolean).join(", ");

function cellCaption(fit, cell) {
  const { tracks, chi2, ndf, misplaced, converged } = fit.score(cell);
  const figures = [
    `${Math.round(tracks).toLocaleString("en")} tracks`,
    `χ²/ndf = ${chi2.toFixed(0)}/${ndf.toFixed(0)}`,
    `${(100 * misplaced).toFixed(2)}% misplaced`,
    ...(converged ? [] : ["NOT CONVERGED"]),
    ...(fit.size > 1 ? [`cell ${cell}, rank ${fit.order.indexOf(cell) + 1} of ${fit.order.length} from the worst`] : []),
  ];
  return [element("h3", {}, cellName(fit, cell)), element("p", { class: "note" }, tracks ? figures.join(" · ") : "No tracks.")];
}

function startBrowser(data, root) {
  const classes = element("select", { "aria-label": "class" }, ...options(data.fits.map((each) => each.name)));
  const log = element("input", { type: "checkbox", checked: "" });
  const [worse, better] = ["← worse", "better →"].map((words) => element("button", {}, words));
  const whole = element("button", {}, "Show the whole range");
  const ranges = []; // That which each signal is zoomed to.
  const [navigation, output] = [element("div"), element("div", { id: "cell" })];
  const controls = element("div", { class: "controls" }, classes, worse, better, element("label", {}, log, " log scale"), whole);
  root.replaceChildren(element("div", {}, controls, navigation), output);
  classes.hidden = data.fits.length === 1;
  root.classList.toggle("single", data.fits[0].axes.length === 0);
  let [fit, cell, map, sliders, latest] = [null, 0, null, [], 0];

  async function show(chosen) {
    const [request, shown] = [++latest, fit];
    cell = chosen;
    map?.mark(cell);
    shown.binsOf(cell).forEach((bin, i) => {
      sliders[i].value = bin;
      sliders[i].nextSibling.textContent = shown.axes[i][bin];
    });
    const rank = shown.order.indexOf(cell);
    [worse.disabled, better.disabled] = [rank === 0, rank === shown.order.length - 1];
    whole.hidden = !ranges.some(Boolean);
    const content = await readCell(data, shown, cell);
    if (request !== latest) return;
    output.replaceChildren(...cellCaption(shown, cell));
    if (content) {
      const look = { title: cellName(shown, cell) || "The spectrum", species: shown.species, colours: shown.colours };
      content.spectra.forEach((spectrum, signal) => {
        const zoom = (range) => {
          ranges[signal] = range;
          show(cell);
        };
        const part = ranges[signal] ? cropped(spectrum, ranges[signal]) : spectrum;
        const drawn = drawSpectrum(part, { ...look, log: log.checked, zoom });
        output.append(drawn, saveButton(drawn), element("span", { class: "note hint" }, " Drag across the spectrum to zoom."));
      });
      output.append(speciesTable(shown, content.rows));
    } else if (shown.score(cell).tracks) {
      output.append("This page holds only the worst cells' spectra. Draw this one with idfit.plots.cell.");
    }
    output.dataset.shown = `${classes.value}:${cell}`;
  }

  // The address holds the cell that the user has chosen, so that it can be reloaded and shared.
  function choose(chosen) {
    history.replaceState(null, "", `#cell-${classes.value}-${chosen}`);
    return show(chosen);
  }

  function followAddress() {
    const [, index, chosen] = (location.hash.match(/^#cell-(\d+)-(\d+)$/) ?? []).map(Number);
    if (!data.fits[index]) return false;
    showFit(index, chosen).then(() => root.closest("section").scrollIntoView());
    return true;
  }

  async function showFit(index, chosen) {
    classes.value = index;
    const opened = await openFit(data.fits[index]);
    if (Number(classes.value) !== index) return;
    fit = opened;
    sliders = fit.sizes.map((size) => element("input", { type: "range", min: 0, max: size - 1 }));
    for (const slider of sliders) {
      slider.oninput = () => choose(sliders.reduce((sum, each, i) => sum + each.value * fit.strides[i], 0));
    }
    map = fit.size > 1 ? cellMap(fit, choose) : null;
    worse.hidden = better.hidden = !map;
    const labelled = sliders.map((slider) => element("label", { class: "slider" }, slider, element("span")));
    navigation.replaceChildren(...labelled, ...(map?.nodes ?? []));
    await show(chosen < fit.size ? chosen : fit.order[0]);
  }

  classes.onchange = () => showFit(Number(classes.value), cell).then(() => choose(cell));
  log.onchange = () => show(cell);
  worse.onclick = () => choose(fit.order[Math.max(0, fit.order.indexOf(cell) - 1)]);
  better.onclick = () => choose(fit.order[Math.min(fit.order.length - 1, fit.order.indexOf(cell) + 1)]);
  whole.onclick = () => {
    ranges.length = 0;
    show(cell);
  };
  addEventListener("keydown", (event) => {
    const { top, bottom } = root.getBoundingClientRect();
    const inView = top < innerHeight / 2 && bottom > innerHeight / 2;
    const forMenu = event.target.matches("select, input[type=range]") || event.altKey || event.metaKey;
    // Up and down still scroll the page, unless the map has rows.
    const moves = /^Arrow(Left|Right)$/.test(event.key) || (/^Arrow/.test(event.key) && fit?.sizes.length > 1);
    if (!map || !inView || forMenu || !moves) return;
    event.preventDefault();
    choose(neighbour(fit, cell, event.key));
  });
  addEventListener("hashchange", followAddress);
  // A link to the cell that the address already holds changes no address, and must still lead there.
  for (const link of document.querySelectorAll("a[data-cell]")) link.onclick = () => void (link.hash === location.hash && followAddress());
  if (!followAddress()) showFit(Number(document.querySelector("#worst a")?.dataset.fit ?? 0));
}

if (document.getElementById("browser")) startBrowser(embedded("cell-data"), document.getElementById("browser"));
