"use strict";
// Draws the data that payload.py wrote. Users' text reaches the page only through textContent, and
// Plotly only through plain().

const data = JSON.parse(document.getElementById("data").textContent);
const byId = (id) => document.getElementById(id);
const range = (count) => Array.from({ length: count }, (_, index) => index);
const sum = (values) => values.reduce((total, value) => total + value, 0);

// A view has the styles of its clusters. Other things take the colours in turn, then other symbols.
const SYMBOLS = ["circle", "diamond", "square", "triangle-up", "cross"];
const GLYPHS = ["●", "◆", "■", "▲", "✚"];
const RAMP = ["#440154", "#3b528b", "#21918c", "#5ec962", "#d8c000", "#999999"];
const EFFECTS = [[0, "#0b5394"], [0.5, "#ffffff"], [1, "#c2410c"]];
const colour = (index) => data.colours[index % data.colours.length];
const round = (index) => Math.floor(index / 7) % SYMBOLS.length;

// Plotly reads a few HTML tags and entities in labels.
const plain = (text) => text.replace(/&/g, "&amp;").replace(/</g, "&lt;").replace(/>/g, "&gt;");

const bytes = (text) => Uint8Array.from(atob(text), (letter) => letter.charCodeAt(0));
const shorts = (text) => new Uint16Array(bytes(text).buffer);

function unpack({ rows, low, step, codes }) {
  const values = Array.from(shorts(codes), (code) => low + step * code);
  const width = values.length / rows;
  return range(rows).map((row) => values.slice(row * width, (row + 1) * width));
}

function draw(id, traces, layout) {
  const axis = (own) => ({ automargin: true, zeroline: false, gridcolor: "#eee", ...own });
  const whole = {
    font: { family: "system-ui, sans-serif", size: 13 },
    margin: { t: 25, r: 15, b: 45, l: 55 },
    hovermode: "closest",
    ...layout,
    xaxis: axis(layout.xaxis),
    yaxis: axis(layout.yaxis),
  };
  const modeBarButtons = [["toImage", "zoom2d", "pan2d", "resetScale2d"]];
  Plotly.react(id, traces, whole, { responsive: true, displaylogo: false, modeBarButtons });
}

function fillTable(id, header, rows) {
  const table = byId(id);
  table.replaceChildren();
  [header, ...rows].forEach((cells, index) => {
    const row = table.insertRow();
    for (const cell of cells) {
      const element = row.appendChild(document.createElement(index ? "td" : "th"));
      element.textContent = cell.text ?? cell;
      element.className = cell.kind ?? "";
      Object.assign(element.style, cell.style ?? {});
    }
  });
}

function fillSelect(id, options, wanted) {
  byId(id).replaceChildren(...options.map(([value, text]) => new Option(text, value)));
  byId(id).value = options.some(([value]) => value == wanted) ? wanted : options[0][0];
}

const currentView = () => data.views.find((view) => view.k == byId("k").value);
const closeUp = (view) => view.near[byId("focus").value];
const visible = (view) => closeUp(view)?.clusters ?? range(view.k);
const inOverview = (view) => Boolean(data.overview) && byId("picture").value === "overview" && !closeUp(view);
const assessed = (view) => (view.k === data.chosen ? data.assessment : null);

// The rows to draw, and each one's place across and up: of all clusters, or of a few neighbours.
function placesOf(view) {
  const near = closeUp(view);
  if (inOverview(view)) {
    const [across, up] = unpack(data.overview);
    return { everyone: range(across.length), across, up, titles: ["", ""] };
  }
  if (!near) {
    const x = unpack(view.x);
    const axes = [byId("across").value, byId("up").value];
    const titles = axes.map((axis) => view.axes[axis]);
    return { everyone: range(x[0].length), across: x[axes[0]], up: x[axes[1]], titles };
  }
  const everyone = Array.from(shorts(near.rows));
  const [across, up] = unpack(near.x).map((x) => Object.fromEntries(everyone.map((row, i) => [row, x[i]])));
  const titles = [1, 2].map((axis) => `Axis ${axis} about cluster ${near.clusters[0]}, rows left out`);
  return { everyone, across, up, titles };
}

// Keep the numbers that do not cover an earlier one, as shares of the picture's width and height.
function uncrowded(numbers, xs, ys) {
  const [width, height] = [xs, ys].map((values) => Math.max(...values) - Math.min(...values));
  const kept = [];
  for (const number of numbers) {
    const covers = (other) =>
      Math.abs(other.x - number.x) < 0.045 * width && Math.abs(other.y - number.y) < 0.05 * height;
    if (numbers.length <= 7 || !kept.some(covers)) kept.push(number);
  }
  return kept;
}

function drawPoints(view) {
  const { everyone, across, up, titles } = placesOf(view);
  const labels = shorts(view.labels);
  const mode = byId("colour").value;
  const column = data.carried[mode];
  const codes = column ? bytes(column.codes) : labels;
  const confidence = assessed(view) && bytes(data.assessment.confidence);
  const size = Math.max(4, Math.min(9, 220 / Math.sqrt(everyone.length)));
  const tip = (row) =>
    [
      `<b>${plain(data.names[row])}</b>`,
      `cluster ${labels[row]}` + (confidence ? `, confidence ${confidence[row]}%` : ""),
      ...(column ? [plain(`${column.name}: ${column.levels[codes[row]]}`)] : []),
    ].join("<br>");
  const trace = (rows, name, marker) => ({
    mode: "markers",
    name,
    x: rows.map((row) => across[row]),
    y: rows.map((row) => up[row]),
    text: rows.map(tip),
    hoverinfo: "text",
    marker: { size, opacity: 0.75, ...marker },
  });

  let traces;
  if (mode === "confidence") {
    const scale = { colorscale: "Viridis", reversescale: true, cmin: 0, cmax: 100 };
    const colorbar = { thickness: 12, ticksuffix: "%" };
    traces = [trace(everyone, "", { color: everyone.map((row) => confidence[row]), ...scale, colorbar })];
  } else {
    const levels = column ? column.levels : range(view.k).map((k) => `Cluster ${k}`);
    traces = levels.map((level, index) =>
      trace(everyone.filter((row) => codes[row] === index), plain(level), {
        color: column?.ordered ? RAMP[index] : column ? colour(index) : view.styles[index][0],
        symbol: SYMBOLS[column ? round(index) : view.styles[index][1]],
      }),
    );
  }
  const numbers = (view.k > 1 ? visible(view) : []).flatMap((k) => {
    const rows = everyone.filter((row) => labels[row] === k);
    const middle = (x) => sum(rows.map((row) => x[row])) / rows.length;
    // The mean of a curved cluster may lie outside it, so the number goes on the nearest row.
    const [x, y] = [middle(across), middle(up)];
    const distance = (row) => Math.hypot(across[row] - x, up[row] - y);
    const nearest = rows.reduce((best, row) => (distance(row) < distance(best) ? row : best), rows[0]);
    const box = { showarrow: false, bgcolor: "rgba(255,255,255,0.8)", bordercolor: view.styles[k][0] };
    return rows.length ? [{ x: across[nearest], y: up[nearest], text: `<b>${k}</b>`, ...box }] : [];
  });
  const overview = inOverview(view);
  const crowded = overview && view.k > 30;
  for (const number of crowded ? numbers : []) {
    Object.assign(number, { font: { size: 9 }, yshift: 10, borderpad: 0, borderwidth: 0, bgcolor: "rgba(255,255,255,0.5)" });
  }
  draw("points", traces, {
    height: crowded ? 680 : 520,
    showlegend: Boolean(column),
    legend: { itemsizing: "constant" },
    annotations: overview ? numbers : uncrowded(numbers, Object.values(across), Object.values(up)),
    xaxis: { title: { text: titles[0] }, visible: !overview },
    yaxis: { title: { text: titles[1] }, visible: !overview },
    ...(overview && { margin: { t: 25, r: 0, b: 0, l: 0 } }),
  });
}

function drawClusters(view) {
  const found = assessed(view);
  const rows = view.sizes.map((size, k) => [
    { text: GLYPHS[view.styles[k][1]], style: { color: view.styles[k][0] } },
    k,
    size.toLocaleString("en"),
    ...(found
      ? [
          { text: found.stability[k].toFixed(2), kind: found.shaky[k] ? "shaky" : "" },
          found.mean[k].toFixed(2),
        ]
      : []),
  ]);
  fillTable("clusters", ["", "Cluster", "Rows", ...(found ? ["Stability", "Confidence"] : [])], rows);
  Array.from(byId("clusters").rows).slice(1).forEach((row, k) => {
    row.className = closeUp(view)?.clusters.includes(k) ? "chosen" : "";
    row.onclick = () => {
      byId("focus").value = view.near[k] && byId("focus").value !== String(k) ? k : "all";
      showFocus();
    };
  });
}

function drawCross(view) {
  const index = byId("colour").value;
  const column = data.carried[index];
  byId("crossing").hidden = !column;
  if (!column) return;
  const table = view.tables[index];
  const rows = table.map((counts, level) => [
    column.levels[level],
    ...counts.map((count) => ({
      text: count.toLocaleString("en"),
      style: { background: `rgba(0, 114, 178, ${(0.5 * count) / (sum(counts) || 1)})` },
    })),
  ]);
  fillTable("cross", ["Cluster", ...range(view.k)], rows);
  const terms = table.flatMap((counts) =>
    counts.map((count, k) => count && (count * count) / (sum(counts) * view.sizes[k])),
  );
  const freedom = Math.min(table.length, view.k) - 1;
  const v = freedom ? Math.sqrt(Math.max(sum(terms) - 1, 0) / freedom) : 0;
  byId("crossed").textContent = column.name;
  byId("association").textContent = `Cramér's V is ${v.toFixed(2)}, from 0 for no link to 1.`;
}

// Each cluster goes under the mean place of the clusters that its rows came from.
function treePlaces() {
  const places = [];
  for (const view of data.views) {
    const above = places.at(-1);
    const pull = (k) =>
      above ? sum(view.parents.map((row, parent) => row[k] * above[parent])) / (view.sizes[k] || 1) : k;
    const order = range(view.k).sort((a, b) => pull(a) - pull(b));
    places.push(range(view.k).map((k) => (order.indexOf(k) + 0.5) / view.k));
  }
  return places;
}

function drawTree(current) {
  const places = treePlaces();
  const width = byId("tree").parentNode.clientWidth;
  const treeStep = Math.min(38, 560 / data.views.length);
  const strengths = [[0.1, 1, "#ccc"], [0.35, 2, "#999"], [0.7, 3, "#555"]];
  const lines = strengths.map(([, width, color]) => (
    { mode: "lines", x: [], y: [], line: { width, color }, hoverinfo: "skip" }
  ));
  data.views.forEach((view, level) =>
    (view.parents ?? []).forEach((counts, parent) =>
      counts.forEach((count, k) => {
        const line = lines[strengths.findLastIndex(([least]) => count / view.sizes[k] >= least)];
        line?.x.push(places[level - 1][parent], places[level][k], null);
        line?.y.push(level - 1, level, null);
      }),
    ),
  );
  const nodes = data.views.map((view, level) => ({
    mode: "markers+text",
    x: places[level],
    y: places[level].map(() => level),
    text: 16 * view.k < width - 75 ? range(view.k).map(String) : [],
    textfont: { color: "#fff", size: view.k > 40 ? 9 : 10 },
    hovertext: view.sizes.map((size, k) => `K = ${view.k}, cluster ${k}: ${size} rows`),
    hoverinfo: "text",
    marker: {
      opacity: 1,
      size: view.sizes.map((size) => Math.min(16 + 20 * Math.sqrt(size / data.rows), (width - 75) / view.k, treeStep - 1)),
      color: range(view.k).map((k) => (view === current ? view.styles[k][0] : "#78838c")),
    },
  }));
  const ticktext = data.views.map((view) => (view === current ? `<b>K = ${view.k}</b>` : `K = ${view.k}`));
  draw("tree", [...lines, ...nodes], {
    width,
    height: 20 + treeStep * data.views.length,
    showlegend: false,
    margin: { t: 10, r: 15, b: 10, l: 60 },
    xaxis: { range: [0, 1], visible: false, fixedrange: true },
    yaxis: { range: [data.views.length - 0.4, -0.6], tickvals: range(data.views.length), ticktext, fixedrange: true },
  });
}

function drawCurves(view, id = "curves", clusters = visible(view), prefix = "") {
  const dashes = ["solid", "dash", "dot", "dashdot", "longdash"];
  const curves = unpack(view.curves);
  const traces = clusters.map((k) => {
    const line = { color: view.styles[k][0], dash: dashes[view.styles[k][1]], width: 1.5 };
    return { mode: "lines", name: `Cluster ${prefix}${k}`, x: data.places, y: curves[k], line };
  });
  draw(id, traces, {
    height: 420,
    xaxis: { title: { text: plain(data.place_title) } },
    yaxis: { title: { text: "Mean value" } },
  });
}

// Clusters outside the one that is looked at and its neighbours are left pale.
function drawMap(view) {
  const { width, step, codes } = view.map;
  const labels = Array.from(shorts(codes), (code) => (code ? code - 1 : null));
  const z = range(labels.length / width).map((row) => labels.slice(row * width, (row + 1) * width));
  const shade = (k) => (visible(view).includes(k) ? view.styles[k][0] : "#eee");
  const colorscale = range(view.k).flatMap((k) => [[k / view.k, shade(k)], [(k + 1) / view.k, shade(k)]]);
  const hovertemplate = "row %{y}, column %{x}: cluster %{z}<extra></extra>";
  const scale = { colorscale, zmin: -0.5, zmax: view.k - 0.5, showscale: false };
  draw("map", [{ type: "heatmap", z, dx: step, dy: step, hovertemplate, hoverongaps: false, ...scale }], {
    height: 420,
    xaxis: { title: { text: "Column" }, showgrid: false, constrain: "domain" },
    yaxis: { title: { text: "Row" }, showgrid: false, constrain: "domain", autorange: "reversed", scaleanchor: "x" },
  });
}

function drawMarkers(view) {
  const { effects, markers } = closeUp(view) ?? view;
  const clusters = visible(view);
  const limit = Math.min(Math.max(1, ...effects.map((row) => Math.max(...row.map(Math.abs)))), 5);
  const text = effects.map((row, index) =>
    row.map((effect, j) => `${plain(markers[j])}<br>cluster ${clusters[index]}: ${effect}`),
  );
  const heat = { type: "heatmap", z: effects, text, hoverinfo: "text", zmin: -limit, zmax: limit };
  const crowded = clusters.length > 25;
  const ticks = (names) => (
    { tickvals: range(names.length), ticktext: names, tickfont: { size: crowded ? 11 : 13 }, showgrid: false }
  );
  draw("markers", [{ ...heat, colorscale: EFFECTS, xgap: 1, ygap: 1, colorbar: { thickness: 12 } }], {
    width: Math.max(byId("markers").parentNode.clientWidth, 150 + 14 * markers.length),
    height: 200 + (crowded ? 14 : 28) * clusters.length,
    xaxis: { ...ticks(markers.map(plain)), tickangle: -90, ticklabeloverflow: "allow" },
    yaxis: { ...ticks(clusters.map(String)), autorange: "reversed", title: { text: "Cluster" } },
  });
}

function drawBound(view) {
  const x = range(view.bound.length).map((index) => index + 1);
  draw("bound", [{ mode: "lines+markers", x, y: view.bound, line: { color: colour(0) } }], {
    height: 240,
    xaxis: { title: { text: `Iteration, for K = ${view.k} and ${view.model}` } },
    yaxis: { title: { text: "Bound" }, exponentformat: "none" },
  });
}

function drawCriteria() {
  const traces = data.criteria.lines.map(({ model, k, values }, index) => (
    { mode: "lines+markers", name: model, x: k, y: values, marker: { color: colour(index), symbol: SYMBOLS[round(index)] } }
  ));
  draw("criteria", traces, {
    height: 320,
    xaxis: { title: { text: "Clusters, K" }, tickvals: data.views.map((view) => view.k) },
    yaxis: { title: { text: data.criteria.name }, exponentformat: "none" },
  });
}

function showColours() {
  drawPoints(currentView());
  drawCross(currentView());
}

function showFocus() {
  const view = currentView();
  byId("axes").hidden = view.axes.length < 3 || Boolean(closeUp(view)) || inOverview(view);
  byId("picturing").hidden = !data.overview || Boolean(closeUp(view));
  byId("mapping").hidden = !inOverview(view);
  byId("placing").hidden = inOverview(view);
  drawClusters(view);
  showColours();
  if (view.map) drawMap(view);
  if (data.places) drawCurves(view);
  if (view.k > 1) drawMarkers(view);
}

function showK() {
  const view = currentView();
  const axes = range(view.axes.length).map((axis) => [axis, axis + 1]);
  fillSelect("across", axes, 0);
  fillSelect("up", axes, 1);
  const near = Object.keys(view.near).map((k) => [k, `Cluster ${k} and its neighbours`]);
  fillSelect("focus", [["all", "All clusters"], ...near], "all");
  byId("looking").hidden = !near.length;
  const colours = [["cluster", "Cluster"], ...(assessed(view) ? [["confidence", "Confidence"]] : [])];
  const carried = data.carried.map((column, index) => [index, column.name]);
  fillSelect("colour", [...colours, ...carried], byId("colour").value || "cluster");
  byId("marking").hidden = view.k === 1;
  showFocus();
  if (data.views.length > 1) drawTree(view);
  drawBound(view);
}

const choices = data.views.map(({ k }) => [k, k === data.chosen ? `K = ${k} (chosen)` : `K = ${k}`]);
fillSelect("k", choices, data.chosen);
// An overview would part the slices of one cloud too.
byId("picture").value = data.assessment?.doubtful ? "axes" : "overview";
byId("spectra").hidden = !data.places;
byId("splitting").hidden = byId("criteria").hidden = data.views.length < 2;
byId("shown").textContent = [
  data.names.length < data.rows - data.wild ? `A sample of ${data.names.length.toLocaleString("en")} is drawn.` : "",
  data.wild ? "Wild rows are not drawn." : "",
].join(" ");
byId("k").addEventListener("change", showK);
for (const id of ["focus", "picture"]) byId(id).addEventListener("change", showFocus);
for (const id of ["colour", "across", "up"]) byId(id).addEventListener("change", showColours);
showK();
if (data.views.length > 1) {
  drawCriteria();
  byId("tree").on("plotly_click", ({ points }) => {
    byId("k").value = data.views[points[0].y].k;
    showK();
  });
}
