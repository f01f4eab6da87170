// The page of `rotavg view`. Users' text goes in through textContent alone, and never to plotly.
"use strict";

const byId = (id) => document.getElementById(id);
const data = JSON.parse(byId("data").textContent);
const map = byId("map");

// --- The edges and priors, as "items" ---

function judged([kind, verdict, probability, metres, degrees, sigmas, reason]) {
  return { kind, verdict, probability, metres, degrees, sigmas, reason };
}

const edges = data.edges.map(([source, target, numberOnPair, ...cells]) => ({
  ...judged(cells),
  keys: [data.keys[source], data.keys[target]],
  name: `${data.keys[source]} → ${data.keys[target]}`,
  order: Math.max(source, target),
  numberOnPair,
  line: [data.corrected[source], data.corrected[target]],
}));
const priors = data.priors.map(([keyframe, point, ...cells]) => ({
  ...judged(cells),
  name: data.keys[keyframe],
  order: keyframe,
  line: [data.corrected[keyframe], point || data.corrected[keyframe]],
}));
const items = [...edges, ...priors];
items.forEach((item, index) => (item.index = index));
let selected = null;

// --- The map ---

const MANY_POINTS = 20000; // From so many on, WebGL draws them much faster than SVG.
const POINTS_ACROSS = 40; // Plotly picks points, not lines. So a line gets this many over the map,
const MOST_LINE_POINTS = 60000; // as far as there is room.
const SYMBOLS = { accepted: "circle", rejected: "x", pending: "diamond" };
const hasWebGl = Boolean(document.createElement("canvas").getContext("webgl"));
const mapSize = Math.max(...data.limits.map(([low, high]) => high - low));
let isSolid = false;

function trace(points, style) {
  const axis = (k) => points.map((point) => (point ? point[k] : null));
  const flatType = hasWebGl && items.length * 3 > MANY_POINTS ? "scattergl" : "scatter";
  const coordinates = { x: axis(0), y: axis(1), ...(isSolid ? { z: axis(2) } : {}) };
  const type = isSolid ? "scatter3d" : flatType;
  return { type, mode: "lines", hoverinfo: "skip", ...coordinates, ...style };
}

const separated = (lines) => lines.flatMap((line) => [...line, null]);
const driveColour = (number) => data.colours.drives[number % data.colours.drives.length];

function pathTraces() {
  const pieces = (points) => data.drives.map(({ first, end }) => points.slice(first, end));
  if (!data.hasPositions) {
    const marker = { color: driveColour(0), size: 3 };
    return [trace(data.corrected, { name: "keyframes", mode: "markers", marker })];
  }
  const traces = [];
  if (data.truth) {
    traces.push(trace(data.truth, { name: "truth", line: { color: data.colours.truth, width: 7 } }));
  }
  const before = { color: data.colours.odometry, width: 1.5, dash: isSolid ? "solid" : "dash" };
  traces.push(trace(separated(pieces(data.odometry)), { name: "before: odometry", line: before }));
  const outline = { color: data.colours.uncertainty, width: 0.7 };
  traces.push(trace(separated(data.ellipses), { name: "95% uncertainty", line: outline }));
  const hasParts = data.drives.some((drive) => drive.component);
  pieces(data.corrected).forEach((points, number) => {
    let name = data.drives.length > 1 ? `after: drive ${number + 1}` : "after: corrected";
    if (hasParts) name += `, part ${data.drives[number].component + 1}`;
    traces.push(trace(points, { name, line: { color: driveColour(number), width: 2 } }));
  });
  return traces;
}

function startTrace() {
  const text = data.drives.map((_, k) => (data.drives.length > 1 ? String(k + 1) : "start"));
  const color = data.drives.map((_, number) => driveColour(number));
  const marker = { symbol: "square", size: isSolid ? 4 : 9, color };
  const style = { mode: "markers+text", textposition: "top center", showlegend: false };
  return trace(data.drives.map(({ first }) => data.corrected[first]), { ...style, text, marker });
}

function pointsAlong([from, to], most) {
  const length = Math.hypot(...from.map((value, k) => to[k] - value));
  const count = Math.max(Math.min(Math.ceil((POINTS_ACROSS * length) / mapSize), most), 1);
  // Without the ends, which other edges share.
  const shares = Array.from({ length: count }, (_, k) => (k + 0.5) / count);
  return shares.map((share) => from.map((value, k) => value + share * (to[k] - value)));
}

function itemTraces(chosen, name, colour, verdict, hasLines) {
  if (!chosen.length) return [];
  const shared = { legendgroup: name, hoverinfo: "none" };
  const marker = { color: colour, symbol: SYMBOLS[verdict], size: isSolid ? 2 : hasLines ? 7 : 5 };
  const ends = trace(chosen.map((item) => item.line[1]), {
    ...shared,
    name: `${name} (${chosen.length})`,
    mode: "markers",
    marker,
    customdata: chosen.map((item) => item.index),
  });
  if (!hasLines) return [ends];
  const most = Math.floor(MOST_LINE_POINTS / edges.length);
  const along = chosen.map((item) => pointsAlong(item.line, most));
  const opacity = Math.max(Math.min(Math.sqrt(30 / chosen.length), 1) * 0.8, 0.05);
  const style = { legendgroup: name, showlegend: false, line: { color: colour, width: 1.2 } };
  const lines = trace(separated(chosen.map((item) => item.line)), { ...style, opacity });
  const customdata = along.flatMap((points, k) => [...points.map(() => chosen[k].index), null]);
  const handles = trace(separated(along), { ...style, ...shared, customdata, opacity: 0 });
  return [lines, handles, ends];
}

function draw() {
  const [below, above] = [[], []]; // the paths. What is accepted goes over what is not.
  for (const [verdict, colour] of Object.entries(data.colours.edges).reverse()) {
    const having = (item) => item.verdict === verdict;
    const [loops, others] = [true, false].map((wanted) =>
      edges.filter((edge) => having(edge) && (edge.kind === "loop" || data.isViewGraph) === wanted),
    );
    const fixColour = data.colours.fixes[verdict];
    below.push(...itemTraces(priors.filter(having), `${verdict} priors`, fixColour, verdict, false));
    below.push(...itemTraces(loops, `${verdict} loops`, colour, verdict, true));
    const steps = itemTraces(others, `${verdict} steps in doubt`, colour, verdict, false);
    steps.forEach(({ marker }) => Object.assign(marker, { symbol: "square-open", size: 11 }));
    above.push(...steps);
  }
  const highlight = trace(selected ? selected.line : [], {
    mode: "lines+markers",
    showlegend: false,
    line: { color: "black", width: 3 },
    marker: { color: "white", size: isSolid ? 5 : 11, line: { color: "black", width: 2 } },
  });
  const traces = [...below, ...pathTraces(), ...above, startTrace(), highlight];
  return Plotly.react(map, traces, layout(), { scrollZoom: true, responsive: true, displayModeBar: false });
}

function layout() {
  const [xaxis, yaxis, zaxis] = data.axes.map((text, k) => ({
    title: { text },
    range: [...data.limits[k]],
    visible: data.hasPositions,
    zeroline: false,
  }));
  const [x, y, z] = data.limits.map(([low, high]) => (1.6 * (high - low)) / mapSize);
  const flat = { xaxis, yaxis: { ...yaxis, scaleanchor: "x" }, dragmode: "pan" };
  const solid = { scene: { xaxis, yaxis, zaxis, aspectmode: "manual", aspectratio: { x, y, z } } };
  const legend = { orientation: "h", y: 1, yanchor: "bottom", tracegroupgap: 0 };
  const margin = { l: 55, r: 10, t: 10, b: 45 };
  return { ...(isSolid ? solid : flat), legend, margin, hovermode: "closest", showlegend: true };
}

function bringIntoView(item) {
  const isInside = (axis, k) =>
    item.line.every((point) => axis.range[0] <= point[k] && point[k] <= axis.range[1]);
  if (isSolid || [map.layout.xaxis, map.layout.yaxis].every(isInside)) return;
  const range = (k) => {
    const [from, to] = item.line.map((point) => point[k]);
    const half = Math.max(0.6 * Math.abs(to - from), mapSize / 20);
    return [(from + to) / 2 - half, (from + to) / 2 + half];
  };
  Plotly.relayout(map, { "xaxis.range": range(0), "yaxis.range": range(1) });
}

function setSolid(wanted) {
  isSolid = wanted;
  byId("flat").setAttribute("aria-pressed", !wanted);
  byId("solid").setAttribute("aria-pressed", wanted);
  return draw();
}

// --- The table ---

const ROWS_ON_PAGE = 200;
const figure = (value) => (value === null ? "" : String(Number(value.toPrecision(2))));
const percent = (value) => (value === null ? "" : `${Math.round(100 * value)}%`);
const COLUMNS = [
  { title: "Keys", field: "order", text: (item) => item.name },
  { title: "Verdict", field: "verdict", text: (item) => `${item.verdict} ${item.kind}` },
  { title: "True", field: "probability", text: (item) => percent(item.probability) },
  data.hasPositions
    ? { title: "Off, m", field: "metres", text: (item) => figure(item.metres) }
    : { title: "Off, °", field: "degrees", text: (item) => figure(item.degrees) },
  { title: "Sigmas", field: "sigmas", text: (item) => figure(item.sigmas) },
  { title: "Reason", field: "reason", text: (item) => item.reason },
];
const doubts = items.filter((item) => item.reason);
let firstRow = 0;

function sortBy(column, isAscending) {
  const compare = (a, b) => (a < b ? -1 : a > b ? 1 : 0);
  const value = (item) => item[column.field] ?? -Infinity;
  doubts.sort((a, b) => compare(value(a), value(b)) * (isAscending ? 1 : -1));
  COLUMNS.forEach(({ head }) => head.removeAttribute("aria-sort"));
  column.head.setAttribute("aria-sort", isAscending ? "ascending" : "descending");
  showRowsFrom(0);
}

function showRowsFrom(first) {
  firstRow = first;
  const body = document.querySelector("tbody");
  body.replaceChildren();
  for (const item of doubts.slice(first, first + ROWS_ON_PAGE)) {
    const row = body.insertRow();
    COLUMNS.forEach(({ text }) => (row.insertCell().textContent = text(item)));
    row.setAttribute("aria-selected", item === selected);
    row.tabIndex = 0;
    row.onclick = () => select(item).then(() => bringIntoView(item));
    row.onkeydown = (event) => event.key === "Enter" && row.click();
  }
  const last = Math.min(first + ROWS_ON_PAGE, doubts.length);
  const part = doubts.length > ROWS_ON_PAGE ? `, ${first + 1} to ${last}` : "";
  const count = `${doubts.length} rejected or in doubt${part}`;
  byId("count").textContent = doubts.length ? count : "Everything is plainly accepted";
  byId("earlier").hidden = first === 0;
  byId("later").hidden = last === doubts.length;
}

function select(item) {
  selected = item;
  byId("name").textContent = `${item.verdict} ${item.kind} ${item.name}`;
  const plain = `fits: it is off by ${figure(item.sigmas) || "an unknown number of"} sigmas`;
  byId("reason").textContent = `It ${item.reason || plain}.`;
  showMark();
  const row = doubts.indexOf(item);
  showRowsFrom(row < 0 ? firstRow : row - (row % ROWS_ON_PAGE));
  document.querySelector("tr[aria-selected=true]")?.scrollIntoView({ block: "nearest" });
  const axis = (k) => [item.line.map((point) => point[k])];
  const line = { x: axis(0), y: axis(1), ...(isSolid ? { z: axis(2) } : {}) };
  return Plotly.restyle(map, line, map.data.length - 1);
}

// --- Marks, and the commands that apply them ---

const VERDICTS = ["reject", "force", "auto"];
const marks = new Map();

function quoted(word) {
  return /^[\w@%+=:,./-]+$/.test(word) ? word : `'${word.replaceAll("'", `'"'"'`)}'`;
}

function solveCommand() {
  const marked = [...marks].map(([edge, verdict]) => [verdict, ...edge.keys]);
  const pairOf = ([, ...keys]) => JSON.stringify(keys.sort());
  const pairs = new Set(marked.map(pairOf));
  const earlier = data.command.overrules.filter((given) => !pairs.has(pairOf(given)));
  // After a space, a key that begins with a dash is no flag.
  const asArgument = (key) => (key.startsWith("-") ? ` ${key}` : key);
  const flags = ([verdict, ...keys]) => [`--${verdict}`, ...keys.map(asArgument)];
  return [...data.command.words, ...[...earlier, ...marked].flatMap(flags)].map(quoted).join(" ");
}

function publishCommand([edge, verdict]) {
  const which = edge.numberOnPair ? [edge.numberOnPair] : [];
  const text = [verdict, ...edge.keys.map(quoted), ...which].join(" ");
  const message = quoted(`data: ${JSON.stringify(text)}`);
  return `ros2 topic pub --once /rotavg/overrule std_msgs/msg/String ${message}`;
}

function showMark() {
  byId("marking").hidden = !selected.keys;
  VERDICTS.forEach((verdict) =>
    byId(verdict).setAttribute("aria-pressed", marks.get(selected) === verdict),
  );
}

function mark(verdict) {
  if (marks.get(selected) === verdict) marks.delete(selected);
  else marks.set(selected, verdict);
  showMark();
  byId("commands").hidden = !marks.size;
  byId("solve").textContent = solveCommand();
  byId("publish").textContent = [...marks].map(publishCommand).join("\n");
}

function copy(id) {
  getSelection().selectAllChildren(byId(id));
  navigator.clipboard?.writeText(byId(id).textContent).catch(() => {}); // It stays selected.
}

// --- Start ---

for (const list of ["facts", "suspicions"]) {
  for (const text of data[list]) {
    byId(list).appendChild(document.createElement("li")).textContent = text;
  }
}
for (const column of COLUMNS) {
  column.head = document.querySelector("thead tr").appendChild(document.createElement("th"));
  const button = column.head.appendChild(document.createElement("button"));
  button.textContent = column.title;
  button.onclick = () => sortBy(column, column.head.getAttribute("aria-sort") !== "ascending");
}
sortBy(COLUMNS[0], true);
VERDICTS.forEach((verdict) => (byId(verdict).onclick = () => mark(verdict)));
["solve", "publish"].forEach((id) => (byId(`copy-${id}`).onclick = () => copy(id)));
byId("earlier").onclick = () => showRowsFrom(firstRow - ROWS_ON_PAGE);
byId("later").onclick = () => showRowsFrom(firstRow + ROWS_ON_PAGE);
byId("flat").onclick = () => setSolid(false);
byId("solid").onclick = () => setSolid(true);
byId("whole").onclick = draw;
byId("solid").disabled = !(hasWebGl && data.hasPositions);
if (!data.hasPositions) {
  byId("how").prepend("This graph has no positions, so its keyframes stand on a circle, clockwise. ");
}
draw().then(() => {
  map.on("plotly_click", ({ points: [point] }) => {
    const item = items[point.customdata];
    // In 3D, plotly sends the click again whenever it draws.
    if (item && item !== selected) setTimeout(() => select(item));
  });
  document.body.dataset.ready = "true";
});
