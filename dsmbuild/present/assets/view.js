"use strict";
const $ = (selector) => document.querySelector(selector);
const { name, buildings, lods, order, lod: firstLod } = JSON.parse($("#data").textContent);
const canvas = $("canvas");
const gl = canvas.getContext("webgl2", { antialias: true });
const clamp = (value, low, high) => Math.min(Math.max(value, low), high);

function element(tag, properties, ...children) {
  const made = Object.assign(document.createElement(tag), properties);
  made.append(...children);
  return made;
}

// Colours. A scheme is a legend, and for those that go by building, each building's entry in it.

const RAMP = ["#3b528b", "#21918c", "#5ec962", "#fde725", "#f08a24"];
const UNKNOWN = "#c3c8ce";
const SLOPES = [5, 20, 35, 50];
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

const STATUSES = { ok: "#7cb98a", simplified: "#f2c14e", block: "#e8860c", skipped: "#d6283c", unknown: UNKNOWN };
const SCHEMES = {
  type: { mode: 0, legend: [["roof", "#cd6048"], ["wall", "#ece5d6"], ["ground", "#9aa3ad"]] },
  slope: { mode: 1, legend: classed([], SLOPES, "°").legend },
  height: { mode: 2, ...classed(heights, heightLimits(), " m") },
  fit: { mode: 2, ...classed(buildings.map((b) => b.fit), [0.1, 0.2, 0.3, 0.5], " m", ["#2c7bb6", "#abd9e9", "#f3eeb0", "#fdae61", "#d7191c"]) },
  status: { mode: 2, legend: Object.entries(STATUSES), of: (k) => STATUSES[buildings[k].status ?? "unknown"] },
};
const rgb = (hex) => [1, 3, 5].map((at) => parseInt(hex.slice(at, at + 2), 16));
const vec3 = (hex) => `vec3(${rgb(hex).map((value) => (value / 255).toFixed(3))})`;

// Drawing. The same program draws faces (pass 0), edges (1), and each building's number for picking (2).

const VERTEX = `#version 300 es
layout(location = 0) in vec4 place;
layout(location = 1) in vec4 face;
uniform mat3 turn;
uniform vec3 eye;
uniform vec4 lens;
uniform int mode, pass, chosen;
uniform sampler2D colours;
flat out vec4 colour;
void main() {
  int number = int(place.w), kind = int(face.w);
  vec3 seen = (place.xyz - eye) * turn, normal = normalize(face.xyz);
  normal *= dot(normal, eye - place.xyz) < 0.0 ? -1.0 : 1.0;
  gl_Position = vec4(seen.xy * lens.xy, (seen.z * (lens.w + lens.z) - 2.0 * lens.z * lens.w) / (lens.w - lens.z), seen.z);
  vec3 base = kind == 0 ? ${vec3("#cd6048")} : kind == 1 ? ${vec3("#ece5d6")} : ${vec3("#9aa3ad")};
  float slope = degrees(acos(abs(normal.z)));
  if (mode == 1 && kind == 0) base = ${SLOPES.map((limit, k) => `slope < ${limit}.0 ? ${vec3(RAMP[k])} : `).join("")}${vec3(RAMP[4])};
  if (mode == 2) base = mix(texelFetch(colours, ivec2(number % 1024, number / 1024), 0).rgb, base, kind == 1 ? 0.5 : 0.0);
  if (number == chosen) base = kind == 1 ? ${vec3("#a9d3ff")} : ${vec3("#2f8cf0")};
  colour = vec4(base * (0.68 + 0.36 * clamp(dot(normal, vec3(-0.35, -0.6, 0.72)), -0.2, 1.0)), 1.0);
  if (pass == 1) colour = vec4(0.13, 0.13, 0.15, 1.0) * clamp(90.0 / seen.z, 0.0, 0.6);
  if (pass == 2) colour = vec4(ivec3(number + 1) >> ivec3(0, 8, 16) & 255, 255) / 255.0;
}`;
const FRAGMENT = `#version 300 es
precision highp float;
flat in vec4 colour;
out vec4 pixel;
void main() { pixel = colour; }`;

const FOCAL = 2.4; // 1 / tan of half the field of view
const camera = { target: [0, 0, 0], distance: 100, bearing: 0.44, tilt: 0.66 };
const state = { lod: null, mesh: null, scheme: SCHEMES.type, chosen: -1, waiting: false, reach: 100 };
const meshes = {};
let program;

async function inflated(text) {
  const bytes = Uint8Array.from(atob(text), (letter) => letter.charCodeAt(0));
  return new Response(new Blob([bytes]).stream().pipeThrough(new DecompressionStream("deflate"))).arrayBuffer();
}

async function load(lod) {
  const [corners, ...indices] = await Promise.all(["corners", "triangles", "edges"].map((key) => inflated(lods[lod][key])));
  const upload = (kind, data) => {
    const buffer = gl.createBuffer();
    gl.bindBuffer(kind, buffer);
    gl.bufferData(kind, data, gl.STATIC_DRAW);
    return { buffer, count: data.byteLength / 4 };
  };
  const layout = gl.createVertexArray();
  gl.bindVertexArray(layout);
  upload(gl.ARRAY_BUFFER, corners);
  gl.vertexAttribPointer(0, 4, gl.FLOAT, false, 20, 0);
  gl.vertexAttribPointer(1, 4, gl.BYTE, false, 20, 16);
  [0, 1].forEach((k) => gl.enableVertexAttribArray(k));
  const [triangles, edges] = indices.map((data) => upload(gl.ELEMENT_ARRAY_BUFFER, data));
  return { layout, triangles, edges };
}

function axes() {
  const [sin, cos, down, level] = [Math.sin(camera.bearing), Math.cos(camera.bearing), Math.sin(camera.tilt), Math.cos(camera.tilt)];
  return { right: [cos, -sin, 0], up: [sin * down, cos * down, level], ahead: [sin * level, cos * level, -down] };
}

function draw(picking = false) {
  const { right, up, ahead } = axes();
  const at = (uniform) => gl.getUniformLocation(program, uniform);
  const part = (pass, kind, { buffer, count }) => {
    gl.uniform1i(at("pass"), pass);
    gl.bindBuffer(gl.ELEMENT_ARRAY_BUFFER, buffer);
    gl.drawElements(kind, count, gl.UNSIGNED_INT, 0);
  };
  gl.viewport(0, 0, canvas.width, canvas.height);
  gl.clear(gl.COLOR_BUFFER_BIT | gl.DEPTH_BUFFER_BIT);
  gl.uniformMatrix3fv(at("turn"), false, [...right, ...up, ...ahead]);
  gl.uniform3fv(at("eye"), camera.target.map((value, k) => value - camera.distance * ahead[k]));
  gl.uniform4f(at("lens"), (FOCAL * canvas.height) / canvas.width, FOCAL, camera.distance / 20, 4 * (camera.distance + state.reach));
  gl.uniform1i(at("mode"), state.scheme.mode);
  gl.uniform1i(at("chosen"), state.chosen);
  gl.bindVertexArray(state.mesh.layout);
  part(picking ? 2 : 0, gl.TRIANGLES, state.mesh.triangles);
  if (!picking && camera.distance < 900) part(1, gl.LINES, state.mesh.edges);
}

function redraw() {
  if (state.waiting || !state.mesh) return;
  state.waiting = true;
  canvas.ariaBusy = "true";
  requestAnimationFrame(() => {
    const [width, height] = [canvas.clientWidth, canvas.clientHeight].map((size) => Math.round(size * devicePixelRatio));
    if (canvas.width !== width || canvas.height !== height) Object.assign(canvas, { width, height });
    draw();
    state.waiting = false;
    canvas.ariaBusy = "false";
  });
}

// Into a buffer of its own, since antialiasing would mix two buildings' numbers.
function buildingAt(x, y) {
  const frame = gl.createFramebuffer();
  gl.bindFramebuffer(gl.FRAMEBUFFER, frame);
  const buffers = [[gl.RGBA8, gl.COLOR_ATTACHMENT0], [gl.DEPTH_COMPONENT24, gl.DEPTH_ATTACHMENT]].map(([format, slot]) => {
    const buffer = gl.createRenderbuffer();
    gl.bindRenderbuffer(gl.RENDERBUFFER, buffer);
    gl.renderbufferStorage(gl.RENDERBUFFER, format, canvas.width, canvas.height);
    gl.framebufferRenderbuffer(gl.FRAMEBUFFER, slot, gl.RENDERBUFFER, buffer);
    return buffer;
  });
  draw(true);
  const pixel = new Uint8Array(4);
  gl.readPixels(x * devicePixelRatio, canvas.height - 1 - y * devicePixelRatio, 1, 1, gl.RGBA, gl.UNSIGNED_BYTE, pixel);
  gl.deleteFramebuffer(frame);
  buffers.forEach((buffer) => gl.deleteRenderbuffer(buffer));
  return pixel[0] + 256 * pixel[1] + 65536 * pixel[2] - 1;
}

// What the user can do.

function lookAt(boxes, margin) {
  if (!boxes.length) return;
  const low = [0, 1, 2].map((k) => boxes.reduce((least, box) => Math.min(least, box[k]), Infinity));
  const high = [3, 4, 5].map((k) => boxes.reduce((most, box) => Math.max(most, box[k]), -Infinity));
  const radius = Math.hypot(...high.map((value, k) => value - low[k])) / 2;
  camera.target = low.map((value, k) => (value + high[k]) / 2);
  camera.distance = FOCAL * (radius + margin) * Math.max(1, innerHeight / innerWidth);
  state.reach = Math.max(state.reach, 2 * radius);
  redraw();
}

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
    const first = ([key]) => ["status", "reason", "accepted"].includes(key);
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
  const mesh = await (meshes[lod] ??= load(lod));
  if (state.lod === lod) state.mesh = mesh;
  redraw();
}

function colourBy(key) {
  state.scheme = SCHEMES[key];
  const rows = Math.ceil(buildings.length / 1024) || 1;
  const texels = new Uint8Array(4096 * rows);
  if (state.scheme.of) buildings.forEach((_, k) => texels.set(rgb(state.scheme.of(k)), 4 * k));
  gl.texImage2D(gl.TEXTURE_2D, 0, gl.RGBA, 1024, rows, 0, gl.RGBA, gl.UNSIGNED_BYTE, texels);
  const entry = ([label, colour]) => element("span", {}, element("i", { style: `background: ${colour}` }), label);
  $("#legend").replaceChildren(...state.scheme.legend.map(entry));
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
const rejected = [...buildings.keys()]
  .filter((k) => buildings[k].attributes.accepted === false || buildings[k].status === "skipped")
  .sort((a, b) => badness(buildings[b]) - badness(buildings[a]));

function step(way) {
  const now = rejected.indexOf(state.chosen);
  const place = (Math.max(now, way > 0 ? -1 : 0) + way + rejected.length) % rejected.length;
  $("#rejected").textContent = `Not accepted, worst first: ${place + 1} of ${rejected.length}`;
  choose(rejected[place], true);
}

function orbit(x, y) {
  camera.bearing += x / 200;
  camera.tilt = clamp(camera.tilt + y / 200, 0.03, Math.PI / 2);
}

function pan(x, y) {
  const metres = (2 * camera.distance) / (FOCAL * canvas.clientHeight);
  const [across, along, [cos, minusSin]] = [-x * metres, (y * metres) / Math.max(Math.sin(camera.tilt), 0.3), axes().right];
  camera.target[0] += across * cos - along * minusSin;
  camera.target[1] += across * minusSin + along * cos;
}

function zoom(factor) {
  camera.distance = clamp(camera.distance * factor, 3, 10 * state.reach);
}

function listen() {
  const pointers = new Map();
  let travelled = 0;
  canvas.addEventListener("pointerdown", (event) => {
    canvas.setPointerCapture(event.pointerId);
    pointers.set(event.pointerId, event);
    travelled = pointers.size > 1 ? Infinity : 0;
  });
  canvas.addEventListener("pointermove", (event) => {
    const last = pointers.get(event.pointerId);
    if (!last) return;
    const [x, y] = [event.clientX - last.clientX, event.clientY - last.clientY];
    const other = [...pointers.values()].find((each) => each !== last);
    const spread = (finger) => Math.hypot(finger.clientX - other.clientX, finger.clientY - other.clientY) + 1;
    if (other) zoom(spread(last) / spread(event));
    if (other || event.shiftKey || event.buttons > 1) pan(x / pointers.size, y / pointers.size);
    else orbit(x, y);
    travelled += Math.hypot(x, y);
    pointers.set(event.pointerId, event);
    redraw();
  });
  canvas.addEventListener("pointerup", (event) => {
    if (pointers.delete(event.pointerId) && travelled < 4 && !event.button && state.mesh) choose(buildingAt(event.clientX, event.clientY));
  });
  canvas.addEventListener("pointercancel", (event) => pointers.delete(event.pointerId));
  canvas.addEventListener("dblclick", () => choose(state.chosen, true));
  canvas.addEventListener("contextmenu", (event) => event.preventDefault());
  canvas.addEventListener("wheel", (event) => {
    event.preventDefault();
    zoom(Math.exp(event.deltaY * (event.deltaMode ? 0.04 : 0.0015)));
    redraw();
  }, { passive: false });
  canvas.addEventListener("keydown", ({ key, shiftKey }) => {
    const way = { ArrowLeft: [30, 0], ArrowRight: [-30, 0], ArrowUp: [0, 30], ArrowDown: [0, -30] }[key];
    if (way) (shiftKey ? pan : orbit)(...way);
    zoom({ "+": 0.8, "=": 0.8, "-": 1.25 }[key] ?? 1);
    if (key === "Escape") choose(-1);
    redraw();
  });
  addEventListener("resize", redraw);
  $("#colour").addEventListener("change", ({ target }) => colourBy(target.value));
  $("#find").addEventListener("keydown", ({ key, target }) => key === "Enter" && target.value && find(target.value));
  $("#previous").addEventListener("click", () => step(-1));
  $("#next").addEventListener("click", () => step(1));
  $("#close").addEventListener("click", () => choose(-1));
  $("#home").addEventListener("click", showAll);
  $("#top").addEventListener("click", () => redraw(Object.assign(camera, { bearing: 0, tilt: Math.PI / 2 })));
}

function start() {
  program = gl.createProgram();
  for (const [kind, source] of [[gl.VERTEX_SHADER, VERTEX], [gl.FRAGMENT_SHADER, FRAGMENT]]) {
    const shader = gl.createShader(kind);
    gl.shaderSource(shader, source);
    gl.compileShader(shader);
    if (!gl.getShaderParameter(shader, gl.COMPILE_STATUS)) throw new Error(gl.getShaderInfoLog(shader));
    gl.attachShader(program, shader);
  }
  gl.linkProgram(program);
  gl.useProgram(program);
  [gl.DEPTH_TEST, gl.BLEND, gl.POLYGON_OFFSET_FILL].forEach((feature) => gl.enable(feature));
  gl.blendFunc(gl.ONE, gl.ONE_MINUS_SRC_ALPHA);
  gl.polygonOffset(1, 1);
  gl.bindTexture(gl.TEXTURE_2D, gl.createTexture());
  gl.texParameteri(gl.TEXTURE_2D, gl.TEXTURE_MIN_FILTER, gl.NEAREST);
  $("#lods").append(...order.map((lod) => element("button", { onclick: () => showLod(lod) }, lod)));
  listen();
  colourBy($("#colour").value);
  showAll();
  showLod(firstLod);
}

$("h1").textContent = name;
$("#summary").textContent = `${buildings.length.toLocaleString("en")} building${buildings.length === 1 ? "" : "s"}`;
$("#rejected").textContent = `Not accepted, worst first: ${rejected.length || "none known"}`;
$("#previous").disabled = $("#next").disabled = !rejected.length;
if (gl) start();
else $("#problem").textContent = "This browser has no WebGL 2. dsmbuild view -o town.png draws a picture without it.";
