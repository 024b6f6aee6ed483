"use strict";
// The panels that every result has. Each draws a view: one K, or one alternative.

const closeUp = (view) => view.near[byId("focus").value];
const visible = (view) => closeUp(view)?.clusters ?? range(view.k);
const inOverview = (view) => Boolean(data.overview) && byId("picture").value === "overview" && !closeUp(view);
const assessed = (view) => (view.name === data.taken ? data.assessment : null);

// The pixels that a cluster's number takes, with some room around it.
const NUMBER_BOX = { width: 27, height: 22 };

// The rows to draw, and each one's place across and up: of all clusters, or of a few neighbours.
function placesOf(view) {
  const near = closeUp(view);
  if (inOverview(view)) {
    const [across, up] = unpack(data.overview);
    return { drawnRows: range(across.length), across, up, titles: ["", ""] };
  }
  if (!near) {
    const x = unpack(view.x);
    const axes = [byId("across").value, byId("up").value];
    const titles = axes.map((axis) => view.axes[axis]);
    return { drawnRows: range(x[0].length), across: x[axes[0]], up: x[axes[1]], titles };
  }
  const drawnRows = Array.from(shorts(near.rows));
  const [across, up] = unpack(near.x).map((x) => Object.fromEntries(drawnRows.map((row, i) => [row, x[i]])));
  const titles = [1, 2].map((axis) => `Axis ${axis} about cluster ${near.clusters[0]}, rows left out`);
  return { drawnRows, across, up, titles };
}

// Moves each number to the nearest place where it covers no other, with a line back to its cluster.
// `size` is about that of the plotting area, in pixels.
function spreadOut(numbers, xs, ys, size) {
  const pixels = (values, length) => {
    const [low, high] = [Math.min(...values), Math.max(...values)];
    return (value) => (length * (value - low)) / (high - low || 1);
  };
  const [toX, toY] = [pixels(xs, size.width), pixels(ys, size.height)];
  // A number would hide a small cluster, so the clusters' own places are taken too.
  const taken = numbers.map((number) => [toX(number.x), toY(number.y)]);
  const isFree = ([x, y]) =>
    x >= 0 && x <= size.width && y >= 0 && y <= size.height &&
    taken.every(([a, b]) => Math.abs(a - x) > NUMBER_BOX.width || Math.abs(b - y) > NUMBER_BOX.height);
  // Places along a spiral, which starts at the cluster itself.
  const offsets = range(2000).map((step) => [Math.cos, Math.sin].map((f) => 8 * Math.sqrt(step) * f(2.4 * step)));
  return numbers.map((number) => {
    const moved = ([dx, dy]) => [toX(number.x) + dx, toY(number.y) + dy];
    const [dx, dy] = offsets.find((offset) => isFree(moved(offset))) ?? [0, 0];
    taken.push(moved([dx, dy]));
    return { ...number, showarrow: dx !== 0, ax: dx, ay: -dy, arrowhead: 0, arrowwidth: 1, arrowcolor: "#333" };
  });
}

// The legend names each cluster's colour and symbol, so that a saved picture stands alone.
const CLUSTER_LEGEND = { orientation: "h", y: 1, yanchor: "bottom", itemsizing: "constant", itemwidth: 30, font: { size: 11 } };
const legendHeight = (view, width) => 20 * Math.ceil(view.k / Math.max(1, Math.floor(width / 70)));

function clusterNumbers(view, drawnRows, across, up, clusters = range(view.k)) {
  const labels = shorts(view.labels);
  return (view.k > 1 ? clusters : []).flatMap((k) => {
    const rows = drawnRows.filter((row) => labels[row] === k);
    const middle = (x) => sum(rows.map((row) => x[row])) / rows.length;
    // The mean of a curved cluster may lie outside it, so the number goes on the nearest row.
    const [x, y] = [middle(across), middle(up)];
    const distance = (row) => Math.hypot(across[row] - x, up[row] - y);
    const nearest = rows.reduce((best, row) => (distance(row) < distance(best) ? row : best), rows[0]);
    const box = { bgcolor: "rgba(255,255,255,0.85)", bordercolor: view.styles[k][0], font: { size: 11 } };
    return rows.length ? [{ x: across[nearest], y: up[nearest], text: `<b>${k}</b>`, ...box }] : [];
  });
}

function drawPoints(view) {
  const { drawnRows, across, up, titles } = placesOf(view);
  const labels = shorts(view.labels);
  const mode = byId("colour").value;
  const column = data.carried[mode];
  const codes = column ? bytes(column.codes) : labels;
  const confidence = assessed(view) && bytes(data.assessment.confidence);
  const size = Math.max(4, Math.min(9, 220 / Math.sqrt(drawnRows.length)));
  const tip = (row) =>
    [
      `<b>${escaped(data.names[row])}</b>`,
      `cluster ${labels[row]}` + (confidence ? `, confidence ${confidence[row]}%` : ""),
      ...(column ? [escaped(`${column.name}: ${column.levels[codes[row]]}`)] : []),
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
    const colorbar = { ...titledBar("Confidence"), ticksuffix: "%" };
    traces = [trace(drawnRows, "", { color: drawnRows.map((row) => confidence[row]), ...scale, colorbar })];
  } else {
    const levels = column ? column.levels : range(view.k).map(String);
    traces = levels.map((level, index) =>
      trace(drawnRows.filter((row) => codes[row] === index), escaped(level), {
        color: column?.ordered ? RAMP[index] : column ? colour(index) : view.styles[index][0],
        symbol: column ? symbol(index) : SYMBOLS[view.styles[index][1]],
        ...(column && { opacity: 1, line: { width: 1.5 } }),
      }),
    );
  }
  const numbers = clusterNumbers(view, drawnRows, across, up, visible(view));
  const overview = inOverview(view);
  const byCluster = mode === "cluster" && view.k > 1;
  const height = view.k > 30 ? 680 : 520;
  const width = byId("points").clientWidth;
  const area = { width: 0.85 * (width - (byCluster ? 70 : 220)), height: 0.85 * (height - 70) };
  draw("points", traces, {
    height: height + (byCluster ? legendHeight(view, width - 70) : 0),
    showlegend: Boolean(column) || byCluster,
    legend: byCluster ? { ...CLUSTER_LEGEND, title: { text: "Cluster", side: "top" } } : { itemsizing: "constant" },
    annotations: [
      ...spreadOut(numbers, Object.values(across), Object.values(up), area),
      ...markOfFound(view, across, up),
    ],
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
  fillTable(byId("clusters"), ["", "Cluster", "Rows", ...(found ? ["Stability", "Confidence"] : [])], rows);
  Array.from(byId("clusters").rows).slice(1).forEach((row, k) => {
    row.className = closeUp(view)?.clusters.includes(k) ? "chosen" : "";
    if (!view.near[k]) return;
    row.style.cursor = "pointer";
    row.onclick = () => choose("focus", byId("focus").value === String(k) ? "all" : k);
  });
  const box = byId("clusters").parentNode;
  if (box.scrollHeight > box.clientHeight) {
    byId("clusters").createCaption().textContent = `Scroll this table for all ${view.k} clusters.`;
  }
}

// The true classes, if there are any, are the first of the carried columns.
function drawClasses(view) {
  byId("classing").hidden = view.ari === null;
  if (view.ari === null) return;
  const [{ name, levels }] = data.carried;
  byId("classed").textContent = name;
  byId("ari").textContent = view.ari.toFixed(3);
  fillCounts(byId("classes"), [`Class in ${name}`, "Cluster"], levels, view.tables[0]);
}

function drawCross(view) {
  const index = byId("colour").value;
  const column = data.carried[index];
  byId("crossing").hidden = !column || (view.ari !== null && index === "0");
  if (!column) return;
  const table = view.tables[index];
  fillCounts(byId("cross"), [column.name, "Cluster"], column.levels, table);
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
  for (const view of resolutionViews) {
    const above = places.at(-1);
    const pull = (k) =>
      above ? sum(view.parents.map((row, parent) => row[k] * above[parent])) / (view.sizes[k] || 1) : k;
    const order = range(view.k).sort((a, b) => pull(a) - pull(b));
    places.push(range(view.k).map((k) => (order.indexOf(k) + 0.5) / view.k));
  }
  return places;
}

const treeStep = Math.min(38, 560 / resolutionViews.length);
// The margin leaves room for the toolbar above the first level.
const TREE_MARGIN = 28;

function drawTree(current) {
  const places = treePlaces();
  const width = byId("tree").parentNode.clientWidth;
  const strengths = [[0.1, 1, "#ccc"], [0.35, 2, "#999"], [0.7, 3, "#555"]];
  const lines = strengths.map(([, width, color]) => (
    { mode: "lines", x: [], y: [], line: { width, color }, hoverinfo: "skip" }
  ));
  resolutionViews.forEach((view, depth) =>
    (view.parents ?? []).forEach((counts, parent) =>
      counts.forEach((count, k) => {
        const line = lines[strengths.findLastIndex(([least]) => count / view.sizes[k] >= least)];
        line?.x.push(places[depth - 1][parent], places[depth][k], null);
        line?.y.push(depth - 1, depth, null);
      }),
    ),
  );
  const nodes = resolutionViews.map((view, depth) => ({
    mode: "markers+text",
    x: places[depth],
    y: places[depth].map(() => depth),
    text: 16 * view.k < width - 75 ? range(view.k).map(String) : [],
    textfont: { color: "#fff", size: view.k > 40 ? 9 : 10 },
    hovertext: view.sizes.map((size, k) => `K = ${view.k}, cluster ${k}: ${size} rows`),
    hoverinfo: "text",
    marker: {
      opacity: view.sizes.map((size) => (size ? 1 : 0.25)),
      size: view.sizes.map((size) => Math.min(16 + 20 * Math.sqrt(size / data.rows), (width - 75) / view.k, treeStep - 1)),
      color: range(view.k).map((k) => (view === current ? view.styles[k][0] : "#78838c")),
    },
  }));
  const tick = (view) => `K = ${view.k}${view.collapsed ? ", collapsed" : ""}`;
  const ticktext = resolutionViews.map((view) => (view === current ? `<b>${tick(view)}</b>` : tick(view)));
  draw("tree", [...lines, ...nodes], {
    width,
    height: 2 * TREE_MARGIN + treeStep * resolutionViews.length,
    showlegend: false,
    margin: { t: TREE_MARGIN, r: 15, b: TREE_MARGIN, l: 60 },
    xaxis: { range: [0, 1], visible: false, fixedrange: true },
    yaxis: { range: [resolutionViews.length - 0.5, -0.5], tickvals: range(resolutionViews.length), ticktext, fixedrange: true },
  });
}

function drawCurves(view, id = "curves", clusters = visible(view), prefix = "") {
  const dashes = ["solid", "dash", "dot", "dashdot", "longdash"];
  const curves = unpack(view.curves);
  const traces = clusters.map((k) => {
    const line = { color: view.styles[k][0], dash: dashes[Math.floor(k / SYMBOLS.length) % dashes.length], width: 1.5 };
    return { mode: "lines", name: `Cluster ${prefix}${k}`, x: data.places, y: curves[k], line };
  });
  draw(id, traces, {
    height: 420,
    xaxis: { title: { text: escaped(data.place_title) } },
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
  const colorbar = { title: { text: "Cluster" }, tickvals: range(view.k), tickfont: { size: 10 }, thickness: 12 };
  const scale = { colorscale, zmin: -0.5, zmax: view.k - 0.5, colorbar };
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
    row.map((effect, j) => `${escaped(markers[j])}<br>cluster ${clusters[index]}: ${effect}`),
  );
  const heat = { type: "heatmap", z: effects, text, hoverinfo: "text", zmin: -limit, zmax: limit };
  const crowded = clusters.length > 25;
  const ticks = (names) => (
    { tickvals: range(names.length), ticktext: names, tickfont: { size: crowded ? 11 : 13 }, showgrid: false }
  );
  draw("markers", [{ ...heat, colorscale: EFFECTS, xgap: 1, ygap: 1, colorbar: titledBar("Effect size") }], {
    width: Math.max(byId("markers").parentNode.clientWidth, 150 + 14 * markers.length),
    height: 200 + (crowded ? 14 : 28) * clusters.length,
    xaxis: { ...ticks(markers.map(escaped)), tickangle: -90, ticklabeloverflow: "allow" },
    yaxis: { ...ticks(clusters.map(String)), autorange: "reversed", title: { text: "Cluster" } },
  });
}

function drawBound(view) {
  const x = range(view.bound.length).map((index) => index + 1);
  draw("bound", [{ mode: "lines+markers", x, y: view.bound, line: { color: data.colours[0] } }], {
    height: 240,
    xaxis: { title: { text: `Iteration, for ${titleOf(view)} and ${view.model}` } },
    yaxis: { title: { text: "Bound" }, exponentformat: "none" },
  });
}

function drawCriteria() {
  const traces = data.criteria.lines.map(({ model, k, values }, index) => (
    { mode: "lines+markers", name: model, x: k, y: values, marker: { color: colour(index), symbol: SYMBOLS[index % SYMBOLS.length] } }
  ));
  // Support is a share, so its whole range is drawn, and a small difference looks small.
  const limits = data.criteria.name === "Support" ? { range: [0, 1.05] } : {};
  draw("criteria", traces, {
    height: 320,
    xaxis: { title: { text: "Clusters, K" }, tickvals: resolutionViews.map((view) => view.k) },
    yaxis: { title: { text: data.criteria.name }, exponentformat: "none", ...limits },
  });
}
