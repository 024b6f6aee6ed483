"use strict";
// The sections that only some results have: counts, categories and sub-clusters. The categories
// follow the view, and the others are of the answer that was taken.

const takenView = viewNamed(data.taken);
const CATEGORIES_AT_ONCE = 4;
const numbered = (names) => ({ tickvals: range(names.length), ticktext: names.map(escaped), showgrid: false });

function drawCounts({ name, samples, counts }) {
  const totals = samples.map((_, sample) => sum(counts.map((own) => own[sample])) || 1);
  const traces = counts.map((own, k) => ({
    type: "bar",
    name: `Cluster ${k}`,
    y: own.map((count, sample) => count / totals[sample]),
    hovertext: own.map((count, sample) => `${escaped(samples[sample])}<br>cluster ${k}: ${count} rows`),
    hoverinfo: "text",
    marker: { color: takenView.styles[k][0], line: { color: "#fff", width: counts.length > 14 ? 0.3 : 0 } },
  }));
  // Only so many names fit under the bars. Pointing at a bar names any.
  const tickvals = range(samples.length).filter((sample) => sample % Math.ceil(samples.length / 50) === 0);
  byId("counted").textContent = name;
  draw("counts", traces, {
    height: 420,
    barmode: "stack",
    bargap: samples.length > 50 ? 0 : 0.2,
    xaxis: { tickvals, ticktext: tickvals.map((sample) => escaped(samples[sample])) },
    yaxis: { title: { text: "Share of the rows" }, tickformat: ".0%", range: [0, 1] },
  });
}

function drawLevels(view) {
  const first = Number(byId("category").value);
  const shown = view.categories.slice(first, first + CATEGORIES_AT_ONCE);
  for (const old of byId("levels").children) Plotly.purge(old);
  byId("levels").replaceChildren(...shown.map(() => document.createElement("div")));
  shown.forEach(({ name, levels, shares }, index) => {
    const traces = levels.map((level, j) => ({
      type: "bar",
      orientation: "h",
      name: escaped(level),
      x: shares[j],
      hovertext: shares[j].map((share, k) => `cluster ${k}: ${escaped(level)}, ${Math.round(100 * share)}%`),
      hoverinfo: "text",
      marker: { color: colour(j) },
    }));
    draw(byId("levels").children[index], traces, {
      height: 130 + Math.min(24 * view.k, 500),
      barmode: "stack",
      showlegend: true,
      legend: { traceorder: "normal" },
      xaxis: { title: { text: escaped(name) }, tickformat: ".0%", range: [0, 1] },
      yaxis: { ...numbered(range(view.k).map(String)), autorange: "reversed", title: { text: "Cluster" } },
    });
  });
}

function drawChild() {
  const child = data.children[byId("parent").value];
  const [across, up] = unpack(child.x);
  const labels = shorts(child.labels);
  const paths = child.sizes.map((_, k) => `${child.parent}.${k}`);
  const traces = child.sizes.map((size, k) => ({
    mode: "markers",
    name: `Cluster ${paths[k]} (${size.toLocaleString("en")})`,
    x: across.filter((_, row) => labels[row] === k),
    y: up.filter((_, row) => labels[row] === k),
    hoverinfo: "name",
    marker: { size: 6, opacity: 0.75, color: child.styles[k][0], symbol: SYMBOLS[child.styles[k][1]] },
  }));
  draw("child", traces, {
    height: 420,
    legend: { orientation: "h", y: 1, yanchor: "bottom" },
    xaxis: { title: { text: child.axes[0], font: { size: 12 } } },
    yaxis: { title: { text: child.axes[1], font: { size: 12 } } },
  });
  byId("child-curves").hidden = !child.curves;
  if (child.curves) drawCurves(child, "child-curves", range(paths.length), `${child.parent}.`);
  const heat = { type: "heatmap", z: child.effects, zmin: -3, zmax: 3, colorscale: EFFECTS, hoverinfo: "z" };
  draw("child-detail", [{ ...heat, xgap: 1, ygap: 1, colorbar: titledBar("Effect size") }], {
    height: 420,
    xaxis: { ...numbered(child.markers), tickangle: -90, tickfont: { size: 9 }, title: { text: "Markers" } },
    yaxis: { ...numbered(paths), autorange: "reversed" },
  });
}

function categoryChoices({ categories }) {
  const firsts = range(categories.length).filter((index) => index % CATEGORIES_AT_ONCE === 0);
  const names = (first) => categories.slice(first, first + CATEGORIES_AT_ONCE).map(({ name }) => name);
  const span = (first) => `${first + 1} to ${first + names(first).length} of ${categories.length}`;
  return firsts.map((first) => [first, `${span(first)}: ${names(first).join(", ")}`]);
}
