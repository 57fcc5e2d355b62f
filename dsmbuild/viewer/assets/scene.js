// A 3D view on the page's canvas, and the camera that the mouse, fingers and keys move.

const canvas = $("canvas");
const gl = canvas.getContext("webgl2", { antialias: true });
const clamp = (value, low, high) => Math.min(Math.max(value, low), high);
const RAMP = ["#3b528b", "#21918c", "#5ec962", "#fde725", "#f08a24"];
const SLOPES = [5, 20, 35, 50];
const rgb = (hex) => [1, 3, 5].map((at) => parseInt(hex.slice(at, at + 2), 16));
const vec3 = (hex) => `vec3(${rgb(hex).map((value) => (value / 255).toFixed(3))})`;

const CLASSES = data.classes ?? []; // of a landscape, whose faces have the kinds from 3 on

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
  ${CLASSES.map(({ colour }, k) => `if (kind == ${3 + k}) base = ${vec3(colour)};`).join(" ")}
  float slope = degrees(acos(abs(normal.z)));
  if (mode == 1 && (kind == 0 || kind > 2)) base = ${SLOPES.map((limit, k) => `slope < ${limit}.0 ? ${vec3(RAMP[k])} : `).join("")}${vec3(RAMP[4])};
  if (mode == 2) base = mix(texelFetch(colours, ivec2(number % 1024, number / 1024), 0).rgb, base, kind == 1 ? 0.5 : 0.0);
  if (number == chosen) base = kind == 1 ? ${vec3("#a9d3ff")} : ${vec3("#2f8cf0")};
  colour = vec4(base * (0.68 + 0.36 * clamp(dot(normal, vec3(-0.35, -0.6, 0.72)), -0.2, 1.0)), 1.0);
  if (pass == 1) colour = vec4(0.13, 0.13, 0.15, 1.0) * clamp(90.0 / seen.z, 0.0, 0.6) * (kind > 2 ? 0.5 : 1.0);
  if (pass == 2) colour = vec4(ivec3(number + 1) >> ivec3(0, 8, 16) & 255, 255) / 255.0;
}`;
const FRAGMENT = `#version 300 es
precision highp float;
flat in vec4 colour;
out vec4 pixel;
void main() { pixel = colour; }`;

const FOCAL = 2.4; // 1 / tan of half the field of view
const camera = { target: [0, 0, 0], distance: 100, bearing: 0.44, tilt: 0.66 };
// The mode colours by surface type (0), by slope (1), or by building (2).
const state = { mesh: null, mode: 0, chosen: -1, waiting: false, reach: 100 };
let program;

async function inflated(text) {
  const bytes = Uint8Array.from(atob(text), (letter) => letter.charCodeAt(0));
  return new Response(new Blob([bytes]).stream().pipeThrough(new DecompressionStream("deflate"))).arrayBuffer();
}

async function load(mesh) {
  const [corners, ...indices] = await Promise.all(["corners", "triangles", "edges"].map((key) => inflated(mesh[key])));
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
  gl.uniform1i(at("mode"), state.mode);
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

function listen(choose) {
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
}

// `choose` is told of a click on a building, or beside all with -1, and whether to fly there.
function startScene(choose) {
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
  listen(choose);
}
