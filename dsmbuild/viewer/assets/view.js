// The page of `dsmbuild view`: a whole model in 3D, with colours, a search and lists to go through.

/** Each building or landform has an id, attributes, a box, a fit, a status and warnings. */
const buildings = data.buildings;

/** The camera leaves this many metres around one building, so that its neighbours show. */
const BUILDING_MARGIN = 6;
/** It leaves this many pixels between what it frames and the edges of the window. */
const WINDOW_PADDING = 28;
/** These attributes come first in the table of a building. */
const LEADING_ATTRIBUTES = ["status", "reason", "accepted", "warnings"];

// ---- Colours ----
// A scheme has a colour mode and a legend of [label, colour] pairs. One in the mode `building` also
// has the colour of each building, and one in the mode `photo` has that of each building's walls.

const UNKNOWN_COLOUR = "#c3c8ce";
/** The root mean square errors in metres that divide the fit into classes, and their colours. */
const FIT_LIMITS = [0.1, 0.2, 0.3, 0.5];
const FIT_COLOURS = ["#2c7bb6", "#abd9e9", "#f3eeb0", "#fdae61", "#d7191c"];
const STATUS_COLOURS = {
  ok: "#7cb98a",
  simplified: "#f2c14e",
  block: "#e8860c",
  skipped: "#d6283c",
  unknown: UNKNOWN_COLOUR,
};
/** A building with several warnings has the colour of its first. */
const WARNING_COLOURS = {
  offset: "#d6283c",
  floor: "#8c564b",
  hidden: "#2e9e5b",
  coarse: "#3b82c4",
  cut: "#8e44ad",
  misfit: "#f2a514",
  none: "#e4e7eb",
};

/** Return the legend of the classes into which some rising limits divide a value. */
function classLegend(limits, unit, colours) {
  const labels = limits.map((limit) => `< ${limit}${unit}`);
  labels.push(`≥ ${limits.at(-1)}${unit}`);
  return labels.map((label, i) => [label, colours[i]]);
}

/** Return a scheme that colours each building by the class of its value, which may be null. */
function valueScheme(values, limits, unit, colours) {
  const legend = classLegend(limits, unit, colours);
  if (values.includes(null)) legend.push(["unknown", UNKNOWN_COLOUR]);
  const buildingColours = values.map((value) => {
    if (value === null) return UNKNOWN_COLOUR;
    return colours[limits.filter((limit) => value >= limit).length];
  });
  return { mode: ColourMode.building, legend, buildingColours };
}

/** Return a scheme that colours each building by a word, such as its status. */
function categoryScheme(words, coloursByWord) {
  return {
    mode: ColourMode.building,
    legend: Object.entries(coloursByWord),
    buildingColours: words.map((word) => coloursByWord[word]),
  };
}

function surfaceTypeScheme() {
  const present = LAND_CLASSES.filter(({ count }) => count > 0);
  const land = present.map(({ name, colour }) => [name, colour]);
  let ground = land.length ? land : [["ground", GROUND_COLOUR]];
  if (scene.showsTerrain) {
    const { colours } = data.terrain;
    ground = [...land, ["ground", colours.ground], ["no heights", colours.gap]];
  }
  const legend = [["roof", ROOF_COLOUR], ["wall", WALL_COLOUR], ...ground];
  return { mode: ColourMode.surfaceType, legend };
}

function photoScheme() {
  return { mode: ColourMode.photo, legend: [], buildingColours: data.photo.walls };
}

function residualScheme() {
  const legend = classLegend(RESIDUAL_LIMITS, " m", RESIDUAL_COLOURS);
  return { mode: ColourMode.residual, legend: [...legend, ["no heights", GROUND_COLOUR]] };
}

function slopeScheme() {
  return { mode: ColourMode.slope, legend: classLegend(SLOPE_LIMITS, "°", RAMP_COLOURS) };
}

/** Return the height of a building in metres, or null if it has none. */
function buildingHeight({ box }) {
  if (!box) return null;
  const [, , bottom, , , top] = box;
  return top > bottom ? top - bottom : null;
}

/** Return a scheme with five classes of whole metres, which together span nearly all heights. */
function heightScheme() {
  const heights = buildings.map(buildingHeight);
  const sorted = heights.filter((height) => height !== null).sort((a, b) => a - b);
  const tall = sorted[Math.floor(0.95 * sorted.length)] ?? 15;
  const step = Math.max(Math.round(tall / RAMP_COLOURS.length), 1);
  return valueScheme(heights, [step, 2 * step, 3 * step, 4 * step], " m", RAMP_COLOURS);
}

function fitScheme() {
  const fits = buildings.map(({ fit }) => fit);
  return valueScheme(fits, FIT_LIMITS, " m", FIT_COLOURS);
}

function statusScheme() {
  const statuses = buildings.map(({ status }) => status ?? "unknown");
  return categoryScheme(statuses, STATUS_COLOURS);
}

function warningScheme() {
  const firstWarnings = buildings.map(({ warnings }) => warnings[0] ?? "none");
  return categoryScheme(firstWarnings, WARNING_COLOURS);
}

/** The function that makes the scheme for each choice of "Colour by". */
const COLOUR_SCHEMES = {
  photo: photoScheme,
  type: surfaceTypeScheme,
  residual: residualScheme,
  slope: slopeScheme,
  height: heightScheme,
  fit: fitScheme,
  status: statusScheme,
  warnings: warningScheme,
};

function colourBy(choice) {
  const scheme = COLOUR_SCHEMES[choice]();
  scene.colourMode = scheme.mode;
  setBuildingColours(scheme.buildingColours ?? []);
  const surface = scene.showsSurface ? [["DSM", SURFACE_COLOUR]] : [];
  $("#legend").replaceChildren(...[...scheme.legend, ...surface].map(legendEntry));
  redraw();
}

// ---- The terrain and the surface model ----

/** The promise that the terrain and the photo are on the GPU. */
let groundLoaded = null;

function showLayers() {
  scene.showsTerrain = $("#terrain").checked;
  scene.showsSurface = $("#surface").checked;
  colourBy($("#colour").value);
}

/** Offer only what the page has the data for. */
function startLayers() {
  if (!data.photo) $("#colour [value=photo]").remove();
  if (!data.terrain) $("#colour [value=residual]").remove();
  for (const id of ["#terrain", "#surface"]) {
    $(id).parentElement.hidden = !data.terrain;
    $(id).addEventListener("input", showLayers);
  }
  $("#terrain").checked = Boolean(data.terrain) && !data.hasOwnGround;
  groundLoaded = loadGround();
  showLayers();
}

// ---- Levels of detail ----

/** The promise of the mesh of each level of detail that has been shown. */
const meshesByLod = {};
let wantedLod = null;

async function showLod(lod) {
  wantedLod = lod;
  canvas.ariaBusy = "true";
  for (const button of $("#lods").children) button.ariaPressed = button.textContent === lod;
  meshesByLod[lod] ??= loadMesh(data.lods[lod]);
  const [mesh] = await Promise.all([meshesByLod[lod], groundLoaded]);
  // The user may have asked for another level while this one was loading.
  if (wantedLod === lod) scene.mesh = mesh;
  redraw();
}

// ---- Choosing a building ----

function attributeRow([key, value]) {
  const text = typeof value === "string" ? value : JSON.stringify(value);
  return element("tr", {}, element("th", {}, key), element("td", {}, text));
}

function showAttributes({ id, attributes }) {
  const entries = Object.entries(attributes);
  const leading = entries.filter(([key]) => LEADING_ATTRIBUTES.includes(key));
  const others = entries.filter(([key]) => !LEADING_ATTRIBUTES.includes(key));
  $("#details h2").textContent = id;
  $("table").replaceChildren(...[...leading, ...others].map(attributeRow));
}

/** Move the camera to the box of one building. */
function showBuilding(box) {
  const widened = box.map((value, i) => value + (i < 3 ? -BUILDING_MARGIN : BUILDING_MARGIN));
  frameAround(boxCentre(box), boxCorners(widened), 0);
}

/** Highlight a building, or `NO_BUILDING`, and show its attributes. With `fly`, also go there. */
function chooseBuilding(number, fly) {
  scene.chosen = number;
  $("#details").hidden = number === NO_BUILDING;
  if (number !== NO_BUILDING) {
    const building = buildings[number];
    showAttributes(building);
    if (fly && building.box) showBuilding(building.box);
  }
  redraw();
}

/** Return the number of the building with this id, or else of the next with the text in its id. */
function searchIds(text) {
  const exact = buildings.findIndex(({ id }) => id === text);
  if (exact >= 0) return exact;
  const part = text.toLowerCase();
  const matches = [...buildings.keys()].filter((i) => buildings[i].id.toLowerCase().includes(part));
  return matches.find((number) => number > scene.chosen) ?? matches[0] ?? NO_BUILDING;
}

function findBuilding(text) {
  const number = searchIds(text.trim());
  if (number === NO_BUILDING) {
    showProblem("No building has that id.");
  } else {
    showProblem("");
    chooseBuilding(number, true);
  }
}

// ---- Queues of buildings to step through ----

/** Return the numbers of the buildings that pass a test, with the largest misfit patch first. */
function worstFirst(test) {
  const worstPatch = (number) => buildings[number].attributes.worst_patch ?? -1;
  const numbers = [...buildings.keys()].filter((number) => test(buildings[number]));
  return numbers.sort((a, b) => worstPatch(b) - worstPatch(a));
}

function isRejected({ attributes, status }) {
  return attributes.accepted === false || status === "skipped";
}

/** Return the queues by their titles. That of a warning is there only if a building has it. */
function makeQueues() {
  const queuesByTitle = new Map([["Not accepted", worstFirst(isRejected)]]);
  const warned = worstFirst(({ warnings }) => warnings.length > 0);
  if (warned.length) queuesByTitle.set("Any warning", warned);
  for (const warning of Object.keys(WARNING_COLOURS)) {
    const queue = warned.filter((number) => buildings[number].warnings.includes(warning));
    if (queue.length) queuesByTitle.set(`Warning: ${warning}`, queue);
  }
  return queuesByTitle;
}

const queues = makeQueues();

function showQueue() {
  const title = $("#queue").value;
  const count = queues.get(title).length;
  $("#rejected").textContent = `${title}, worst first: ${count || "none known"}`;
  $("#previous").disabled = count === 0;
  $("#next").disabled = count === 0;
}

/** Go to the next building in the queue for a `direction` of 1, or to the previous for -1. */
function stepThroughQueue(direction) {
  const title = $("#queue").value;
  const queue = queues.get(title);
  const current = queue.indexOf(scene.chosen);
  let index = (current + direction + queue.length) % queue.length;
  if (current < 0) index = direction > 0 ? 0 : queue.length - 1;
  $("#rejected").textContent = `${title}, worst first: ${index + 1} of ${queue.length}`;
  chooseBuilding(queue[index], true);
}

// ---- Starting the page ----

/** Fill the window with the model, beside the card of tools unless that would take most of it. */
function showWholeModel() {
  const cardEdge = $("#tools").getBoundingClientRect().right;
  frame(scene.boxes.flatMap(boxCorners), {
    left: WINDOW_PADDING + (cardEdge < innerWidth / 3 ? cardEdge : 0),
    right: WINDOW_PADDING,
    top: WINDOW_PADDING,
    bottom: 2 * WINDOW_PADDING,
  });
}

function lookFromAbove() {
  camera.bearing = 0;
  camera.tilt = Math.PI / 2;
  if (scene.chosen === NO_BUILDING) showWholeModel();
  redraw();
}

function showSummary() {
  const landformCount = LAND_CLASSES.reduce((sum, { count }) => sum + count, 0);
  const phrases = [countPhrase(buildings.length - landformCount, "building")];
  if (landformCount) phrases.push(countPhrase(landformCount, "other object"));
  $("h1").textContent = data.name;
  $("#summary").textContent = phrases.join(", ");
}

function startViewer() {
  startScene(chooseBuilding);
  scene.boxes = buildings.map(({ box }) => box).filter((box) => box !== null);
  $("#colour").addEventListener("change", ({ target }) => colourBy(target.value));
  $("#queue").addEventListener("change", showQueue);
  $("#find").addEventListener("keydown", ({ key, target }) => {
    if (key === "Enter" && target.value) findBuilding(target.value);
  });
  $("#previous").addEventListener("click", () => stepThroughQueue(-1));
  $("#next").addEventListener("click", () => stepThroughQueue(1));
  $("#close").addEventListener("click", () => chooseBuilding(NO_BUILDING, false));
  $("#home").addEventListener("click", showWholeModel);
  $("#top").addEventListener("click", lookFromAbove);
  for (const lod of data.order) {
    $("#lods").append(element("button", { onclick: () => showLod(lod) }, lod));
  }
  startLayers();
  startSunControls();
  startCompass();
  showWholeModel();
  showLod(data.lod);
}

showSummary();
for (const title of queues.keys()) $("#queue").append(element("option", {}, title));
showQueue();
if (gl) {
  startViewer();
} else {
  showProblem("This browser has no WebGL 2. dsmbuild view -o town.png draws a picture without it.");
}
