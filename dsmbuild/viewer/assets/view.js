const { name, buildings, lods, order, lod: firstLod } = data;
const meshes = {};

// Colours. A scheme is a legend, and for those that go by building, each building's entry in it.

const UNKNOWN = "#c3c8ce";
const heights = buildings.map(({ box }) => (box && box[5] > box[2] ? box[5] - box[2] : null));

function classed(values, limits, unit, colours = RAMP) {
  const labels = [...limits.map((limit) => `< ${limit}${unit}`), `≥ ${limits.at(-1)}${unit}`];
  const legend = labels.map((label, k) => [label, colours[k]]).concat(values.includes(null) ? [["unknown", UNKNOWN]] : []);
  return { legend, of: (k) => (values[k] === null ? UNKNOWN : colours[limits.filter((l) => values[k] >= l).length]) };
}

function heightLimits() {
  const sorted = heights.filter(Boolean).sort((a, b) => a - b);
  const step = Math.max(Math.round((sorted[Math.floor(0.95 * sorted.length)] ?? 15) / 5), 1);
  return [1, 2, 3, 4].map((k) => k * step);
}

const classes = CLASSES.filter(({ count }) => count).map(({ name, colour }) => [name, colour]);
const STATUSES = { ok: "#7cb98a", simplified: "#f2c14e", block: "#e8860c", skipped: "#d6283c", unknown: UNKNOWN };
// A building with several warnings has the colour of the first.
const WARNINGS = { offset: "#d6283c", floor: "#8c564b", hidden: "#2e9e5b", coarse: "#3b82c4", cut: "#8e44ad", misfit: "#f2a514", none: "#e4e7eb" };
const SCHEMES = {
  type: { mode: 0, legend: [["roof", "#cd6048"], ["wall", "#ece5d6"], ...(classes.length ? classes : [["ground", "#9aa3ad"]])] },
  slope: { mode: 1, legend: classed([], SLOPES, "°").legend },
  height: { mode: 2, ...classed(heights, heightLimits(), " m") },
  fit: { mode: 2, ...classed(buildings.map((b) => b.fit), [0.1, 0.2, 0.3, 0.5], " m", ["#2c7bb6", "#abd9e9", "#f3eeb0", "#fdae61", "#d7191c"]) },
  status: { mode: 2, legend: Object.entries(STATUSES), of: (k) => STATUSES[buildings[k].status ?? "unknown"] },
  warnings: { mode: 2, legend: Object.entries(WARNINGS), of: (k) => WARNINGS[buildings[k].warnings[0] ?? "none"] },
};

// What the user can do.

function showAll() {
  lookAt(buildings.map(({ box }) => box).filter(Boolean), 2);
}

function choose(number, fly) {
  state.chosen = number;
  $("#details").hidden = number < 0;
  if (number >= 0) {
    const { id, attributes, box } = buildings[number];
    const text = (value) => (typeof value === "string" ? value : JSON.stringify(value));
    const row = ([key, value]) => element("tr", {}, element("th", {}, key), element("td", {}, text(value)));
    const first = ([key]) => ["status", "reason", "accepted", "warnings"].includes(key);
    $("#details h2").textContent = id;
    $("table").replaceChildren(...Object.entries(attributes).sort((a, b) => first(b) - first(a)).map(row));
    if (fly && box) lookAt([box], 14);
  }
  redraw();
}

async function showLod(lod) {
  state.lod = lod;
  canvas.ariaBusy = "true";
  for (const button of $("#lods").children) button.ariaPressed = button.textContent === lod;
  const mesh = await (meshes[lod] ??= load(lods[lod]));
  if (state.lod === lod) state.mesh = mesh;
  redraw();
}

function colourBy(key) {
  const scheme = SCHEMES[key];
  state.mode = scheme.mode;
  const rows = Math.ceil(buildings.length / 1024) || 1;
  const texels = new Uint8Array(4096 * rows);
  if (scheme.of) buildings.forEach((_, k) => texels.set(rgb(scheme.of(k)), 4 * k));
  gl.texImage2D(gl.TEXTURE_2D, 0, gl.RGBA, 1024, rows, 0, gl.RGBA, gl.UNSIGNED_BYTE, texels);
  const entry = ([label, colour]) => element("span", {}, element("i", { style: `background: ${colour}` }), label);
  $("#legend").replaceChildren(...scheme.legend.map(entry));
  redraw();
}

// The whole id, or else the next building after the chosen one that has this in its id.
function find(text) {
  const has = ({ id }) => id.toLowerCase().includes(text.trim().toLowerCase());
  const places = [({ id }) => id === text.trim(), (each, k) => k > state.chosen && has(each), has].map((test) => buildings.findIndex(test));
  const number = places.find((place) => place >= 0) ?? -1;
  $("#problem").textContent = number < 0 ? "No building has that id." : "";
  if (number >= 0) choose(number, true);
}

const badness = ({ attributes }) => attributes.worst_patch ?? -1;
const worstFirst = (test) =>
  [...buildings.keys()].filter((k) => test(buildings[k])).sort((a, b) => badness(buildings[b]) - badness(buildings[a]));
const queues = new Map([
  ["Not accepted", worstFirst(({ attributes, status }) => attributes.accepted === false || status === "skipped")],
  ...[
    ["Any warning", worstFirst(({ warnings }) => warnings.length)],
    ...Object.keys(WARNINGS).map((name) => [`Warning: ${name}`, worstFirst(({ warnings }) => warnings.includes(name))]),
  ].filter(([, queue]) => queue.length),
]);

function showQueue() {
  const title = $("#queue").value;
  const count = queues.get(title).length;
  $("#rejected").textContent = `${title}, worst first: ${count || "none known"}`;
  $("#previous").disabled = $("#next").disabled = !count;
}

function step(way) {
  const title = $("#queue").value;
  const queue = queues.get(title);
  const now = queue.indexOf(state.chosen);
  const place = (Math.max(now, way > 0 ? -1 : 0) + way + queue.length) % queue.length;
  $("#rejected").textContent = `${title}, worst first: ${place + 1} of ${queue.length}`;
  choose(queue[place], true);
}

function start() {
  startScene(choose);
  $("#colour").addEventListener("change", ({ target }) => colourBy(target.value));
  $("#queue").addEventListener("change", showQueue);
  $("#find").addEventListener("keydown", ({ key, target }) => key === "Enter" && target.value && find(target.value));
  $("#previous").addEventListener("click", () => step(-1));
  $("#next").addEventListener("click", () => step(1));
  $("#close").addEventListener("click", () => choose(-1));
  $("#home").addEventListener("click", showAll);
  $("#top").addEventListener("click", () => redraw(Object.assign(camera, { bearing: 0, tilt: Math.PI / 2 })));
  $("#lods").append(...order.map((lod) => element("button", { onclick: () => showLod(lod) }, lod)));
  colourBy($("#colour").value);
  showAll();
  showLod(firstLod);
}

$("h1").textContent = name;
const counted = (count, noun) => `${count.toLocaleString("en")} ${noun}${count === 1 ? "" : "s"}`;
const others = CLASSES.reduce((sum, { count }) => sum + count, 0);
$("#summary").textContent = counted(buildings.length - others, "building") + (others ? `, ${counted(others, "other object")}` : "");
$("#queue").append(...[...queues.keys()].map((title) => element("option", {}, title)));
showQueue();
if (gl) start();
else $("#problem").textContent = "This browser has no WebGL 2. dsmbuild view -o town.png draws a picture without it.";
