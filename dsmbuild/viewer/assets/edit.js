const svg = $("svg");
const HINTS = {
  delete: "Click a node or an edge.",
  node: "Click where the heights show a face that is missing.",
  edge: "Click the two faces that should meet.",
};
const SHADES = ["#2f63c8", "#a5c1f2", "#e9eaec", "#f5b49b", "#c8322c"]; // from far below the model to far above it
const LIMITS = [-0.3, -0.15, 0.15, 0.3];
const now = { tool: "delete", first: null, building: null };

function shape(tag, attributes, onclick) {
  const made = document.createElementNS(svg.namespaceURI, tag);
  for (const [key, value] of Object.entries(attributes)) made.setAttribute(key, value);
  return Object.assign(made, { onclick });
}

// North is up, and so y is negated in the picture.
const path = (points) => `M${points.map(([x, y]) => `${x} ${-y}`).join("L")}`;

function placeOf({ clientX, clientY }) {
  const { x, y } = new DOMPoint(clientX, clientY).matrixTransform(svg.getScreenCTM().inverse());
  return [x, -y];
}

async function ask(route, query = {}) {
  if (document.body.ariaBusy === "true") return;
  document.body.ariaBusy = "true";
  $("#problem").textContent = "";
  try {
    const address = `${route}?${new URLSearchParams({ id: now.building?.id, ...query })}`;
    const answer = await fetch(address, { method: route.startsWith("do/") ? "POST" : "GET" });
    const result = answer.ok ? await answer.json() : { problem: await answer.text() };
    if (result.problem) $("#problem").textContent = result.problem;
    else await show(result);
  } catch {
    $("#problem").textContent = "dsmbuild no longer runs. All earlier edits are saved.";
  }
  document.body.ariaBusy = "false";
}

function edit(action, ...places) {
  use(now.tool);
  return ask("do/edit", { action, at: JSON.stringify(places) });
}

function clicked(node, face, event) {
  if (now.tool === "delete") return edit("delete node", node.place);
  if (now.tool === "node") return edit("insert node", placeOf(event));
  if (now.first) return edit("insert edge", now.first.place, node.place);
  now.first = node;
  face.classList.add("first");
}

function drawPlan({ nodes, edges, points, spacing, box: [left, bottom, , right, top] }) {
  const size = Math.max(right - left, top - bottom);
  const dots = SHADES.map(() => []);
  for (const [x, y, gap] of points) dots[LIMITS.filter((limit) => gap > limit).length].push(`M${x - spacing / 2} ${-y - spacing / 2}h${spacing}v${spacing}h${-spacing}z`);
  const faces = nodes.map((node) => shape("path", { class: "face", d: node.rings.map((ring) => `${path(ring)}z`).join("") }, (event) => clicked(node, event.target, event)));
  svg.setAttribute("viewBox", [left - size / 20, -top - size / 20, right - left + size / 10, top - bottom + size / 10].join(" "));
  svg.replaceChildren(
    ...dots.map((each, k) => shape("path", { d: each.join(""), fill: SHADES[k] })),
    ...faces,
    ...edges.map(({ kind, way }) => shape("path", { class: `edge ${kind}`, d: path(way), stroke: data.colours[kind] }, () => edit("delete edge", way[0], way[2]))),
    ...nodes.map((node, k) => shape("circle", { class: "node", cx: node.place[0], cy: -node.place[1], r: size / 60 }, (event) => clicked(node, faces[k], event))),
  );
}

function list() {
  const row = ({ id, patch, accepted }) => {
    const figure = element("small", { className: accepted ? "accepted" : "" }, `${patch} m²`);
    return element("button", { onclick: () => ask("building", { id }), ariaPressed: id === now.building?.id }, element("span", {}, id), figure);
  };
  $("nav").replaceChildren(...data.queue.map(row));
  $("#count").textContent = `Not accepted, worst first: ${data.queue.filter((each) => !each.accepted).length}`;
}

async function show(building) {
  const { id, patch, accepted, rmse, before, edits, entries } = building;
  const isOther = id !== now.building?.id;
  now.building = building;
  Object.assign(data.queue.find((each) => each.id === id) ?? data.queue[data.queue.push({ id }) - 1], { patch, accepted });
  const was = (value, unit) => (edits ? ` (was ${value} ${unit})` : "");
  $("h2").textContent = id;
  $("#fit").replaceChildren(
    element("b", { className: accepted ? "accepted" : "" }, accepted ? "Accepted" : "Not accepted"),
    ` · worst patch ${patch} m²${was(before.patch, "m²")} · RMSE ${rmse} m${was(before.rmse, "m")} · ${building.shape}`,
    ` · ${building.nodes.length} face${building.nodes.length === 1 ? "" : "s"} · ${edits} edit${edits === 1 ? "" : "s"}`,
  );
  $("#undo").disabled = $("#learn").disabled = !edits;
  $("#saved").textContent = `Saved in ${data.file}${entries ? `, with ${entries} in its dictionary` : ""}`;
  $("#problem").textContent = building.notice ?? "";
  use(now.tool);
  list();
  drawPlan(building);
  if (!gl) return;
  state.mesh = await load(building.mesh);
  if (isOther) lookAt([building.box], 1);
  redraw();
}

function use(tool) {
  Object.assign(now, { tool, first: null });
  $(".first")?.classList.remove("first");
  svg.setAttribute("class", tool);
  $("#hint").textContent = HINTS[tool];
  for (const each of Object.keys(HINTS)) $(`#${each}`).ariaPressed = each === tool;
}

const key = ([label, colour]) => element("span", {}, element("i", { style: `background: ${colour}` }), label);
$("#legend").append(...[...Object.entries(data.colours), ["over 0.3 m above the model", SHADES[4]], ["below it", SHADES[0]]].map(key));
$("h1").textContent = data.name;
for (const tool of Object.keys(HINTS)) $(`#${tool}`).addEventListener("click", () => use(tool));
$("#undo").addEventListener("click", () => ask("do/undo"));
$("#learn").addEventListener("click", () => ask("do/learn"));
$("#find").addEventListener("keydown", ({ key, target }) => key === "Enter" && ask("building", { id: target.value }));
addEventListener("keydown", (event) => (event.ctrlKey || event.metaKey) && event.key === "z" && event.target.id !== "find" && $("#undo").click());
$("#undo").disabled = $("#learn").disabled = true;
if (gl) startScene(() => {});
use("delete");
list();
ask("building", { id: data.first });
