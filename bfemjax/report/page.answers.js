"use strict";
// The answers side by side: the search's choice, and its alternatives.

// All are drawn on the overview if there is one, so that a split shows as a change of colour.
function drawAnswer(chart, view) {
  const [across, up] = unpack(data.overview && !data.assessment?.doubtful ? data.overview : view.x);
  const labels = shorts(view.labels);
  const step = Math.ceil(labels.length / 2000);
  const traces = range(view.k).map((k) => {
    const rows = range(labels.length).filter((row) => labels[row] === k).filter((_, place) => place % step === 0);
    const marker = { size: labels.length > 500 ? 4 : 6, opacity: 0.75, color: view.styles[k][0], symbol: SYMBOLS[view.styles[k][1]] };
    const [x, y] = [across, up].map((axis) => rows.map((row) => axis[row]));
    return { mode: "markers", name: String(k), hoverinfo: "name", x, y, marker };
  });
  // More numbers would hide so small a picture, so a legend takes their place.
  const isNumbered = view.k <= 15;
  const numbers = isNumbered ? clusterNumbers(view, range(labels.length), across, up) : [];
  draw(chart, traces, {
    height: 270 + (isNumbered ? 0 : legendHeight(view, chart.clientWidth)),
    showlegend: !isNumbered,
    legend: CLUSTER_LEGEND,
    annotations: spreadOut(numbers, across, up, { width: 0.85 * (chart.clientWidth - 10), height: 215 }),
    margin: { t: 10, r: 5, b: 5, l: 5 },
    xaxis: { visible: false },
    yaxis: { visible: false },
  });
}

function drawAnswers() {
  byId("alternatives").hidden = !data.answers.length;
  const cards = data.answers.map(() => byId("card").content.firstElementChild.cloneNode(true));
  // A chart takes its width from its card, so all the cards are in place first.
  byId("cards").replaceChildren(...cards);
  data.answers.forEach(({ name, changes, counts }, index) => {
    const view = viewNamed(name);
    const part = (selector) => cards[index].querySelector(selector);
    part("h3").textContent = index ? titleOf(view) : `Chosen, K = ${view.k}`;
    part(".support").textContent = view.support === null ? "No clusters" : `Support ${view.support.toFixed(2)}`;
    part("button").onclick = () => {
      choose("k", name);
      byId("panels").scrollIntoView();
    };
    for (const change of changes) part("ul").appendChild(document.createElement("li")).textContent = change;
    drawAnswer(part(".picture"), view);
    if (!counts) return;
    const holder = byId("pairs").appendChild(document.createElement("div"));
    fillCounts(holder, ["Chosen cluster", `Cluster of ${titleOf(view)}`], range(counts.length), counts);
  });
}
