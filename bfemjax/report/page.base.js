"use strict";
// Reads the data that payload.py wrote, and holds what every panel needs. Users' text reaches the page
// only through textContent, and Plotly only through escaped().

const data = JSON.parse(document.getElementById("data").textContent);
const byId = (id) => document.getElementById(id);
const range = (count) => Array.from({ length: count }, (_, index) => index);
const sum = (values) => values.reduce((total, value) => total + value, 0);

// A view has the styles of its clusters. Classes and other levels have colours of their own.
const SYMBOLS = ["circle", "diamond", "square", "triangle-up", "cross", "triangle-down", "x"];
const GLYPHS = ["●", "◆", "■", "▲", "✚", "▼", "✖"];
const RAMP = ["#440154", "#3b528b", "#21918c", "#5ec962", "#d8c000", "#999999"];
const EFFECTS = [[0, "#0b5394"], [0.5, "#ffffff"], [1, "#c2410c"]];
const LEVEL_COLOURS = ["#7b3294", "#a6d854", "#e7298a", "#8c510a", "#17becf", "#ffd92f", "#b2182b", "#01665e", "#bcbddc", "#fb9a99"];
const colour = (index) => LEVEL_COLOURS[index % LEVEL_COLOURS.length];
const symbol = (index) => `${SYMBOLS[index % SYMBOLS.length]}-open`;
const titledBar = (text) => ({ thickness: 12, title: { text, side: "right" } });
// A PNG has this many times the screen's pixels each way: over 300 dots an inch across a page.
const PRINT_SCALE = 4;
// The pixels that a table of counts allows for its rows' names, and for each column.
const NAME_WIDTH = 200;
const COUNT_WIDTH = 50;

const viewNamed = (name) => data.views.find((view) => view.name === name);
const currentView = () => viewNamed(byId("k").value);
const resolutionViews = data.views.filter((view) => view.name === String(view.k));
const titleOf = (view) =>
  resolutionViews.includes(view) ? `K = ${view.k}` : `${view.name.replace("alternative", "Alternative ")}, K = ${view.k}`;

// Plotly reads a few HTML tags and entities in labels.
const escaped = (text) => text.replace(/&/g, "&amp;").replace(/</g, "&lt;").replace(/>/g, "&gt;");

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
  const saving = (format, icon) => (
    { name: format, title: `Save as ${format.toUpperCase()}`, icon, click: (chart) => savePicture(chart, format) }
  );
  const saves = [saving("svg", Plotly.Icons.disk), saving("png", Plotly.Icons.camera)];
  const modeBarButtons = [[...saves, "zoom2d", "pan2d", "resetScale2d"]];
  Plotly.react(id, traces, whole, { responsive: true, displaylogo: false, modeBarButtons });
}

function savePicture(chart, format) {
  const size = { width: chart.clientWidth, height: chart.clientHeight, scale: format === "png" ? PRINT_SCALE : 1 };
  Plotly.downloadImage(chart, { format, filename: chart.id || "chart", ...size });
}

// Shows counts, each shaded by its share of its row. `titles` name the rows and the columns.
// Columns that would not fit across the page go on in a further table.
function fillCounts(holder, titles, names, counts) {
  const perTable = Math.max(4, Math.floor((document.body.clientWidth - NAME_WIDTH) / COUNT_WIDTH));
  const clusters = range(counts[0].length);
  holder.replaceChildren();
  for (const first of clusters.filter((k) => k % perTable === 0)) {
    const columns = clusters.slice(first, first + perTable);
    const cell = (own, k) => ({
      text: own[k].toLocaleString("en"),
      style: { background: `rgba(0, 114, 178, ${(0.5 * own[k]) / (sum(own) || 1)})` },
    });
    const rows = counts.map((own, index) => [names[index], ...columns.map((k) => cell(own, k))]);
    const table = holder.appendChild(document.createElement("table"));
    fillTable(table, [titles[0], ...columns], rows);
    const above = table.insertRow(0);
    above.appendChild(document.createElement("th"));
    Object.assign(above.appendChild(document.createElement("th")), { textContent: titles[1], colSpan: columns.length });
  }
}

function fillTable(table, header, rows) {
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
  byId(id).value = options.some(([value]) => String(value) === String(wanted)) ? wanted : options[0]?.[0];
}
