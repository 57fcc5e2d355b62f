// The page of `dsmbuild edit`. It draws a building's roof topology graph over its residuals, and
// sends each click to the server, which answers with the building as it is after that edit.

const svg = $("svg");

/** The hint for each tool, by the id of its button. */
const TOOL_HINTS = {
  delete: "Click a node or an edge.",
  node: "Click where the heights show a face that is missing.",
  edge: "Click the two faces that should meet.",
};
/** A face has this lightness in percent if it is flat, and up to this much more or less if not. */
const FLAT_FACE_LIGHTNESS = 86;
const FACE_LIGHTNESS_RANGE = 12;
const FITTING_HEIGHT_COLOUR = "#22272e24";
/** The camera leaves this many pixels between the solid and the edges of its card. */
const SOLID_PADDING = 12;

const editor = {
  tool: "delete",
  /** The node that was clicked first, while an edge is being inserted. */
  firstNode: null,
  /** The building that is shown, as the server sent it last. */
  building: null,
};

// ---- Talking to the server ----

/** Send a request about the current building, and show the answer. Only one runs at a time. */
async function request(route, query = {}) {
  if (document.body.ariaBusy === "true") return;
  document.body.ariaBusy = "true";
  showProblem("");
  try {
    const parameters = new URLSearchParams({ id: editor.building?.id, ...query });
    const method = route.startsWith("do/") ? "POST" : "GET";
    const response = await fetch(`${route}?${parameters}`, { method });
    const answer = response.ok ? await response.json() : { problem: await response.text() };
    if (answer.problem) {
      showProblem(answer.problem);
    } else {
      await showBuilding(answer);
    }
  } catch {
    showProblem("dsmbuild no longer runs. All earlier edits are saved.");
  }
  document.body.ariaBusy = "false";
}

function openBuilding(id) {
  request("building", { id });
}

/** Ask for an edit, such as "delete node", at one or two places on the plan. */
function sendEdit(action, ...places) {
  forgetFirstNode();
  request("do/edit", { action, at: JSON.stringify(places) });
}

// ---- Tools ----

function forgetFirstNode() {
  editor.firstNode = null;
  $(".first")?.classList.remove("first");
}

function selectTool(tool) {
  editor.tool = tool;
  forgetFirstNode();
  svg.setAttribute("class", tool);
  $("#hint").textContent = TOOL_HINTS[tool];
  for (const id of Object.keys(TOOL_HINTS)) $(`#${id}`).ariaPressed = id === tool;
}

/** Return the x and y on the plan of a click. */
function clickedPlace({ clientX, clientY }) {
  const { x, y } = new DOMPoint(clientX, clientY).matrixTransform(svg.getScreenCTM().inverse());
  return [x, -y];
}

/** Apply the current tool to a node, after a click on that node or on its face. */
function onNodeClick(node, face, event) {
  if (editor.tool === "delete") {
    sendEdit("delete node", node.place);
  } else if (editor.tool === "node") {
    sendEdit("insert node", clickedPlace(event));
  } else if (editor.firstNode) {
    sendEdit("insert edge", editor.firstNode.place, node.place);
  } else {
    editor.firstNode = node;
    face.classList.add("first");
  }
}

// ---- The plan ----
// North is up, whereas the y of SVG runs down. Every y is therefore negated in the picture.

function svgElement(tag, attributes) {
  const node = document.createElementNS(svg.namespaceURI, tag);
  for (const [key, value] of Object.entries(attributes)) node.setAttribute(key, value);
  return node;
}

/** Return the SVG path through some points. */
function pathThrough(points) {
  return `M${points.map(([x, y]) => `${x} ${-y}`).join("L")}`;
}

/**
 * Draw each height as a square, or as a speck if it fits, so that its face still shows.
 *
 * The squares of one colour are one path, which is much faster.
 */
function residualElements(points, spacing) {
  const classOf = (residual) => RESIDUAL_LIMITS.filter((limit) => residual > limit).length;
  const colours = RESIDUAL_COLOURS.with(classOf(0), FITTING_HEIGHT_COLOUR);
  const squaresByClass = colours.map(() => []);
  for (const [x, y, residual] of points) {
    const size = classOf(residual) === classOf(0) ? spacing / 6 : spacing;
    const square = `M${x - size / 2} ${-y - size / 2}h${size}v${size}h${-size}z`;
    squaresByClass[classOf(residual)].push(square);
  }
  return squaresByClass.map((squares, classIndex) =>
    svgElement("path", { d: squares.join(""), fill: colours[classIndex] }),
  );
}

function facePath({ rings }) {
  return rings.map((ring) => `${pathThrough(ring)}z`).join("");
}

/** Fill a face as on a hill-shaded map, so that the shape of the roof shows in the plan. */
function shadeElement(node) {
  const [east, north] = node.uphill;
  // The light comes from the north-northwest, so a face that rises away from there is bright.
  const towardsLight = Math.sin((node.slope * Math.PI) / 180) * (0.5 * east - 0.87 * north);
  const lightness = FLAT_FACE_LIGHTNESS + FACE_LIGHTNESS_RANGE * towardsLight;
  const fill = `hsl(40 14% ${lightness}%)`;
  return svgElement("path", { class: "shade", d: facePath(node), fill });
}

/** Draw the border of a face, which also takes the clicks within it. */
function faceElement(node) {
  const face = svgElement("path", { class: "face", d: facePath(node) });
  face.onclick = (event) => onNodeClick(node, face, event);
  return face;
}

/** Draw an edge as a thin line, within a wide and unseen one that is easy to click. */
function edgeElement({ kind, way }) {
  const d = pathThrough(way);
  const edge = svgElement("g", { class: `edge ${kind}`, stroke: data.colours[kind] });
  edge.append(svgElement("path", { class: "reach", d }), svgElement("path", { class: "line", d }));
  edge.onclick = () => sendEdit("delete edge", way[0], way.at(-1));
  return edge;
}

function nodeElement(node, face, radius) {
  const [x, y] = node.place;
  const circle = svgElement("circle", { class: "node", cx: x, cy: -y, r: radius });
  circle.onclick = (event) => onNodeClick(node, face, event);
  return circle;
}

function drawPlan({ nodes, edges, points, spacing, box }) {
  const [left, bottom, , right, top] = box;
  const width = right - left;
  const height = top - bottom;
  const size = Math.max(width, height);
  const margin = size / 20;
  const viewBox = [left - margin, -top - margin, width + 2 * margin, height + 2 * margin];
  svg.setAttribute("viewBox", viewBox.join(" "));

  const faces = nodes.map(faceElement);
  // Steps say least about a roof's shape, so all other edges are drawn over them.
  const steps = edges.filter(({ kind }) => kind === "step");
  const others = edges.filter(({ kind }) => kind !== "step");
  svg.replaceChildren(
    ...nodes.map(shadeElement),
    ...residualElements(points, spacing),
    ...faces,
    ...[...steps, ...others].map(edgeElement),
    ...nodes.map((node, i) => nodeElement(node, faces[i], size / 100)),
  );
}

// ---- The solid ----

/** Frame the upright cylinder around the building, which then stays whole as the camera circles. */
function frameSolid() {
  if (!editor.building) return;
  const [, , low, , , high] = editor.building.box;
  const centre = boxCentre(editor.building.box);
  const [middleX, middleY] = centre;
  const corners = editor.building.nodes.flatMap(({ rings }) => rings[0]);
  const radius = Math.max(...corners.map(([x, y]) => Math.hypot(x - middleX, y - middleY)));
  const rims = [];
  for (let angle = 0; angle < 2 * Math.PI; angle += Math.PI / 32) {
    const x = middleX + radius * Math.cos(angle);
    const y = middleY + radius * Math.sin(angle);
    rims.push([x, y, low], [x, y, high]);
  }
  frameAround(centre, rims, SOLID_PADDING);
}

// ---- The queue and the figures ----

function queueButton({ id, patch, accepted }) {
  return element(
    "button",
    { onclick: () => openBuilding(id), ariaPressed: id === editor.building?.id },
    element("span", {}, id),
    element("small", { className: accepted ? "accepted" : "" }, `${patch} m²`),
  );
}

function showQueue() {
  const rejected = data.queue.filter((row) => !row.accepted);
  $("nav").replaceChildren(...data.queue.map(queueButton));
  $("#count").textContent = `Not accepted, worst first: ${rejected.length}`;
}

/** Put a building's new fit into the queue. One that was found by its id joins at the end. */
function updateQueue({ id, patch, accepted }) {
  const row = data.queue.find((candidate) => candidate.id === id);
  if (row) {
    Object.assign(row, { patch, accepted });
  } else {
    data.queue.push({ id, patch, accepted });
  }
}

/** Show the fit of a building, beside the fit before its edits if it has any. */
function showFit({ accepted, patch, rmse, before, shape, nodes, edits }) {
  const was = (value, unit) => (edits ? ` (was ${value} ${unit})` : "");
  const facts = [
    `worst patch ${patch} m²${was(before.patch, "m²")}`,
    `RMSE ${rmse} m${was(before.rmse, "m")}`,
    shape,
    countPhrase(nodes.length, "face"),
    countPhrase(edits, "edit"),
  ];
  const verdict = accepted ? "Accepted" : "Not accepted";
  const className = accepted ? "accepted" : "";
  $("#fit").replaceChildren(element("b", { className }, verdict), ` · ${facts.join(" · ")}`);
}

/** Enable the buttons that need an earlier edit, or disable them. */
function enableUndoAndLearn(isEnabled) {
  $("#undo").disabled = !isEnabled;
  $("#learn").disabled = !isEnabled;
}

async function showBuilding(building) {
  const isAnotherBuilding = building.id !== editor.building?.id;
  editor.building = building;
  forgetFirstNode();

  const dictionary = building.entries ? `, with ${building.entries} in its dictionary` : "";
  $("h2").textContent = building.id;
  $("#saved").textContent = `Saved in ${data.file}${dictionary}`;
  showProblem(building.notice ?? "");
  showFit(building);
  enableUndoAndLearn(building.edits > 0);
  updateQueue(building);
  showQueue();
  drawPlan(building);

  if (!gl) return;
  scene.mesh = await loadMesh(building.mesh);
  if (isAnotherBuilding) frameSolid();
  redraw();
}

// ---- Starting the page ----

function showLegend() {
  const entries = [
    ...Object.entries(data.colours),
    [`over ${RESIDUAL_LIMITS.at(-1)} m above the model`, RESIDUAL_COLOURS.at(-1)],
    ["below it", RESIDUAL_COLOURS[0]],
  ];
  $("#legend").append(...entries.map(legendEntry));
}

function listenToControls() {
  for (const tool of Object.keys(TOOL_HINTS)) {
    $(`#${tool}`).addEventListener("click", () => selectTool(tool));
  }
  $("#undo").addEventListener("click", () => request("do/undo"));
  $("#learn").addEventListener("click", () => request("do/learn"));
  $("#find").addEventListener("keydown", ({ key, target }) => {
    if (key === "Enter") openBuilding(target.value);
  });
  addEventListener("keydown", (event) => {
    const isUndoKey = (event.ctrlKey || event.metaKey) && event.key === "z";
    // In the search box that key undoes typing.
    if (isUndoKey && event.target.id !== "find") $("#undo").click();
  });
}

$("h1").textContent = data.name;
showLegend();
listenToControls();
enableUndoAndLearn(false);
// A click in the 3D view chooses nothing here.
if (gl) startScene(() => {});
addEventListener("resize", frameSolid);
selectTool("delete");
showQueue();
openBuilding(data.first);
