"use strict";
// The menus. The address holds their values, and the panels are drawn from it, so Back works.

const MENUS = ["k", "focus", "colour", "picture", "across", "up"];

function choose(id, value) {
  byId(id).value = value;
  const values = Object.fromEntries(MENUS.map((menu) => [menu, byId(menu).value]));
  if (id === "k") Object.assign(values, { focus: "all", across: 0, up: 1 });
  history.pushState(null, "", `#${new URLSearchParams(values)}`);
  showAddress();
}

function showAddress() {
  const wanted = new URLSearchParams(location.hash.slice(1));
  byId("k").value = (viewNamed(wanted.get("k")) ?? takenView).name;
  const view = currentView();
  const axes = range(view.axes.length).map((axis) => [axis, axis + 1]);
  fillSelect("across", axes, wanted.get("across") ?? 0);
  fillSelect("up", axes, wanted.get("up") ?? 1);
  const near = Object.keys(view.near).map((k) => [k, `Cluster ${k} and its neighbours`]);
  fillSelect("focus", [["all", "All clusters"], ...near], wanted.get("focus"));
  const colours = [["cluster", "Cluster"], ...(assessed(view) ? [["confidence", "Confidence"]] : [])];
  fillSelect("colour", [...colours, ...data.carried.map((column, index) => [index, column.name])], wanted.get("colour"));
  // An overview would separate the slices of one cloud too.
  const picture = wanted.get("picture") ?? (data.assessment?.doubtful ? "axes" : "overview");
  fillSelect("picture", [["overview", "Overview"], ["axes", "Straight axes"]], picture);
  showView(view);
}

function showView(view) {
  const hasCloseUps = Object.keys(view.near).length > 0;
  const hidden = {
    looking: !hasCloseUps,
    clicking: !hasCloseUps,
    axes: view.axes.length < 3 || Boolean(closeUp(view)) || inOverview(view),
    picturing: !data.overview || Boolean(closeUp(view)),
    mapping: !inOverview(view),
    placing: inOverview(view),
    marking: view.k === 1,
    levelling: !view.categories.length,
    bounding: view.bound.length < 2,
    elsewhere: view === takenView,
    collapsed: !view.collapsed,
  };
  for (const [id, value] of Object.entries(hidden)) byId(id).hidden = value;
  for (const span of document.querySelectorAll(".current")) span.textContent = titleOf(view);
  byId("take").textContent = `--take ${view.name}`;

  drawClusters(view);
  drawClasses(view);
  showColours();
  if (view.map) drawMap(view);
  if (data.places) drawCurves(view);
  if (view.k > 1) drawMarkers(view);
  if (resolutionViews.length > 1) drawTree(view);
  if (!hidden.bounding) drawBound(view);
  fillSelect("category", categoryChoices(view), byId("category").value);
  drawLevels(view);
}

function showColours() {
  drawPoints(currentView());
  drawCross(currentView());
  byId("found").textContent = sayFound(currentView());
}

function describe(view) {
  const marks = [
    view.name === data.chosen && "chosen",
    view === takenView && view.name !== data.chosen && "taken",
    view.collapsed && "collapsed",
  ].filter(Boolean);
  return titleOf(view) + (marks.length ? ` (${marks.join(", ")})` : "");
}

function chooseLevel({ clientY }) {
  const top = byId("tree").getBoundingClientRect().top + TREE_MARGIN;
  const view = resolutionViews[Math.floor((clientY - top) / treeStep)];
  if (view && view !== currentView()) choose("k", view.name);
}

fillSelect("k", data.views.map((view) => [view.name, describe(view)]), data.taken);
for (const span of document.querySelectorAll(".taken")) span.textContent = titleOf(takenView);
if (!data.spectral) byId("marking").after(byId("spectra"));
byId("spectra").hidden = !data.places;
byId("splitting").hidden = byId("criteria").hidden = resolutionViews.length < 2;
byId("counting").hidden = !data.counts;
byId("subdividing").hidden = !data.children.length;
byId("shown").textContent = [
  data.names.length < data.rows - data.outliers ? `A sample of ${data.names.length.toLocaleString("en")} is drawn.` : "",
  data.outliers ? "Outliers are not drawn." : "",
].join(" ");

for (const id of MENUS) byId(id).addEventListener("change", () => choose(id, byId(id).value));
byId("category").addEventListener("change", () => drawLevels(currentView()));
byId("parent").addEventListener("change", drawChild);
byId("find").addEventListener("input", findRow);
byId("download").addEventListener("click", downloadLabels);
for (const format of ["svg", "png"]) byId(format).addEventListener("click", () => savePicture(byId("points"), format));
byId("tree").addEventListener("click", (event) => event.target.closest(".modebar") || chooseLevel(event));
addEventListener("popstate", showAddress);

drawAnswers();
showAddress();
if (resolutionViews.length > 1) drawCriteria();
if (data.counts) drawCounts(data.counts);
if (data.children.length) {
  const options = data.children.map(({ parent, sizes }, index) => [index, `Cluster ${parent}: ${sizes.length} sub-clusters`]);
  fillSelect("parent", options, 0);
  drawChild();
}
