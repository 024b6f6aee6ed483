"use strict";
// The search for a row, and the download of the labels. Both cover every row, drawn or not.

let allRows = null;
let found = null;

async function inflate(text) {
  const stream = new Blob([bytes(text)]).stream().pipeThrough(new DecompressionStream("deflate"));
  return new Response(stream).arrayBuffer();
}

// They are unpacked only when first needed, since there may be hundreds of thousands.
async function loadRows() {
  const { names, labels, nearest, drawn } = data.rowData;
  allRows ??= {
    ...JSON.parse(new TextDecoder().decode(await inflate(names))),
    labels: new Uint16Array(await inflate(labels)),
    nearest: new Uint16Array(await inflate(nearest)),
    drawn: new Uint32Array(await inflate(drawn)),
  };
  return allRows;
}

const clusterOf = (row, view) => allRows.labels[row * data.views.length + data.views.indexOf(view)];
const nameOf = (row) => (allRows.names ? `${allRows.names[row]} (${allRows.places[row]})` : allRows.places[row]);

// An apostrophe goes before text that a spreadsheet would run as a formula.
function asCell(text) {
  const risky = /^\s*[=+\-@]|^[\t\r]/.test(text) && !/^[-+]?\d+(\.\d+)?$/.test(text);
  return `"${risky ? "'" : ""}${text.replaceAll('"', '""')}"`;
}

async function downloadLabels() {
  const view = currentView();
  const { places, names, paths } = await loadRows();
  const columns = [
    ["place", ...places].map(asCell),
    names && [data.rowData.column, ...names].map(asCell),
    ["cluster", ...places.map((_, row) => clusterOf(row, view))],
    paths && view === takenView && ["subcluster", ...paths].map(asCell),
  ].filter(Boolean);
  const text = columns[0].map((_, line) => `${columns.map((cells) => cells[line]).join(",")}\r\n`).join("");
  const link = document.createElement("a");
  link.href = URL.createObjectURL(new Blob([text], { type: "text/csv" }));
  link.download = `labels-${resolutionViews.includes(view) ? "k" : ""}${view.name}.csv`;
  link.click();
}

// A whole name or place wins over one that only contains the text.
async function findRow() {
  const { places, names } = await loadRows();
  const wanted = byId("find").value.trim().toLowerCase();
  const matches = range(wanted ? places.length : 0).filter((row) => nameOf(row).toLowerCase().includes(wanted));
  const exact = matches.filter((row) => [names?.[row], places[row]].some((text) => text?.toLowerCase() === wanted));
  found = wanted ? { rows: exact.length ? exact : matches } : null;
  if (closeUp(currentView())) choose("focus", "all");
  showColours();
}

function sayFound(view) {
  if (!found) return "";
  const [row, ...others] = found.rows;
  if (row === undefined) return "No row has that name.";
  const said = [`${nameOf(row)} is in cluster ${clusterOf(row, view)}.`];
  if (allRows.drawn[allRows.nearest[row]] !== row) said.push("It is not drawn, so the arrow is at a drawn row of that cluster that is like it.");
  if (others.length) said.push(`${others.length.toLocaleString("en")} more match.`);
  return said.join(" ");
}

// The drawn row most like this one may be in another cluster at another K. Then the nearest in the
// picture among those of the right cluster stands in.
function standIn(row, view, across, up) {
  const likest = allRows.nearest[row];
  const labels = shorts(view.labels);
  const distance = (point) => Math.hypot(across[point] - across[likest], up[point] - up[likest]);
  const pool = range(labels.length).filter((point) => labels[point] === clusterOf(row, view));
  return pool.includes(likest) ? likest : pool.sort((a, b) => distance(a) - distance(b))[0];
}

function markOfFound(view, across, up) {
  const [row] = found?.rows ?? [];
  const point = row === undefined ? undefined : standIn(row, view, across, up);
  if (across[point] === undefined) return [];
  const box = { bgcolor: "#fff", bordercolor: "#000", arrowhead: 2, arrowwidth: 2, arrowcolor: "#000", ay: -45 };
  return [{ x: across[point], y: up[point], text: escaped(nameOf(row).slice(0, 60)), ...box }];
}
