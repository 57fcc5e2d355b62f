// A 3D view on the page's canvas, drawn with WebGL 2 from the buffers that scene_mesh.py packs.
// Lengths are in metres, with x to the east, y to the north and z up. camera.js moves the view.

const canvas = $("canvas");
/** The WebGL context, which is null in a browser that has none. */
const gl = canvas.getContext("webgl2", { antialias: true });

// ---- Colours and codes ----

const ROOF_COLOUR = "#cd6048";
const WALL_COLOUR = "#ece5d6";
const GROUND_COLOUR = "#9aa3ad";
const CHOSEN_ROOF_COLOUR = "#2f8cf0";
const CHOSEN_WALL_COLOUR = "#a9d3ff";
/** The colours of five classes of a value, from low to high. */
const RAMP_COLOURS = ["#3b528b", "#21918c", "#5ec962", "#fde725", "#f08a24"];
/** The slopes in degrees at which a face passes from one of those classes to the next. */
const SLOPE_LIMITS = [5, 20, 35, 50];
/** The classes of a landscape, each with a name, a colour and a count. */
const LAND_CLASSES = data.classes ?? [];

/** The kinds of face, as in scene_mesh.py. Those of the land classes follow from `firstLand`. */
const FaceKind = { roof: 0, wall: 1, ground: 2, firstLand: 3 };
/** What decides the colour of a face. */
const ColourMode = { surfaceType: 0, slope: 1, building: 2 };
/** One program draws the faces, the edges, and each building's number for picking. */
const DrawPass = { faces: 0, edges: 1, picking: 2 };

/** The texture with a colour for each building is this many texels wide. */
const COLOUR_TEXTURE_WIDTH = 1024;
/** A corner is x, y, z and its building as four floats, then its normal and kind as four bytes. */
const CORNER_BYTES = 20;
const NORMAL_OFFSET_BYTES = 16;
/** From further than this many metres no edges are drawn, since they would hide the faces. */
const MAX_EDGE_DISTANCE = 900;

/** Return "#rrggbb" as three numbers from 0 to 255. */
function parseColour(hex) {
  return [1, 3, 5].map((start) => parseInt(hex.slice(start, start + 2), 16));
}

/** Return "#rrggbb" as an expression in GLSL. */
function glslColour(hex) {
  const channels = parseColour(hex).map((value) => (value / 255).toFixed(3));
  return `vec3(${channels.join(", ")})`;
}

// ---- Shaders ----

const LAND_COLOUR_CASES = LAND_CLASSES.map(
  ({ colour }, i) => `if (kind == ${FaceKind.firstLand + i}) return ${glslColour(colour)};`,
);
const SLOPE_COLOUR_CASES = SLOPE_LIMITS.map(
  (limit, i) => `if (slope < ${limit}.0) return ${glslColour(RAMP_COLOURS[i])};`,
);

const VERTEX_SHADER = `#version 300 es
layout(location = 0) in vec4 positionAndBuilding;
layout(location = 1) in vec4 normalAndKind;
// The columns point right, up and ahead.
uniform mat3 cameraAxes;
uniform vec3 eye;
uniform vec2 focalLengths;
uniform float nearPlane, farPlane;
uniform int colourMode, drawPass, chosenBuilding;
uniform sampler2D buildingColours;
flat out vec4 colour;

const vec3 SUN = vec3(-0.35, -0.6, 0.72);

vec3 kindColour(int kind) {
  if (kind == ${FaceKind.roof}) return ${glslColour(ROOF_COLOUR)};
  if (kind == ${FaceKind.wall}) return ${glslColour(WALL_COLOUR)};
  ${LAND_COLOUR_CASES.join("\n  ")}
  return ${glslColour(GROUND_COLOUR)};
}

vec3 slopeColour(vec3 normal) {
  float slope = degrees(acos(abs(normal.z)));
  ${SLOPE_COLOUR_CASES.join("\n  ")}
  return ${glslColour(RAMP_COLOURS.at(-1))};
}

vec3 faceColour(int building, int kind, vec3 normal) {
  bool isWall = kind == ${FaceKind.wall};
  if (building == chosenBuilding) {
    return isWall ? ${glslColour(CHOSEN_WALL_COLOUR)} : ${glslColour(CHOSEN_ROOF_COLOUR)};
  }
  if (colourMode == ${ColourMode.building}) {
    ivec2 texel = ivec2(building % ${COLOUR_TEXTURE_WIDTH}, building / ${COLOUR_TEXTURE_WIDTH});
    return mix(texelFetch(buildingColours, texel, 0).rgb, kindColour(kind), isWall ? 0.5 : 0.0);
  }
  bool isRoofOrLand = kind == ${FaceKind.roof} || kind >= ${FaceKind.firstLand};
  if (colourMode == ${ColourMode.slope} && isRoofOrLand) return slopeColour(normal);
  return kindColour(kind);
}

void main() {
  vec3 position = positionAndBuilding.xyz;
  int building = int(positionAndBuilding.w);
  int kind = int(normalAndKind.w);

  vec3 fromEye = (position - eye) * cameraAxes;
  float depth = fromEye.z * (farPlane + nearPlane) - 2.0 * nearPlane * farPlane;
  gl_Position = vec4(fromEye.xy * focalLengths, depth / (farPlane - nearPlane), fromEye.z);

  if (drawPass == ${DrawPass.picking}) {
    // The three bytes of the number, plus one so that the background is no building.
    colour = vec4((ivec3(building + 1) >> ivec3(0, 8, 16)) & 255, 255) / 255.0;
  } else if (drawPass == ${DrawPass.edges}) {
    // Edges fade with distance, and are fainter on land.
    float opacity = clamp(90.0 / fromEye.z, 0.0, 0.6);
    if (kind >= ${FaceKind.firstLand}) opacity *= 0.5;
    colour = vec4(0.13, 0.13, 0.15, 1.0) * opacity;
  } else {
    // A face is lit on the side that the eye sees.
    vec3 normal = normalize(normalAndKind.xyz);
    if (dot(normal, eye - position) < 0.0) normal = -normal;
    float brightness = 0.68 + 0.36 * clamp(dot(normal, SUN), -0.2, 1.0);
    colour = vec4(faceColour(building, kind, normal) * brightness, 1.0);
  }
}`;

const FRAGMENT_SHADER = `#version 300 es
precision highp float;
flat in vec4 colour;
out vec4 pixel;

void main() {
  pixel = colour;
}`;

// ---- Drawing ----

/** The number that stands for no building. */
const NO_BUILDING = -1;

/** What is drawn. A page sets the mesh, the colour mode and the chosen building, and redraws. */
const scene = {
  mesh: null,
  colourMode: ColourMode.surfaceType,
  chosen: NO_BUILDING,
  program: null,
  isFramePending: false,
};

/** Return the bytes of a buffer that is deflated and in base64. */
function inflate(text) {
  const bytes = Uint8Array.from(atob(text), (letter) => letter.charCodeAt(0));
  const stream = new Blob([bytes]).stream().pipeThrough(new DecompressionStream("deflate"));
  return new Response(stream).arrayBuffer();
}

/** Copy bytes into a new buffer on the GPU. */
function uploadBuffer(target, bytes) {
  const buffer = gl.createBuffer();
  gl.bindBuffer(target, buffer);
  gl.bufferData(target, bytes, gl.STATIC_DRAW);
  return buffer;
}

/** Copy 32-bit indices of corners to the GPU, and return their buffer and their count. */
function uploadIndices(bytes) {
  const buffer = uploadBuffer(gl.ELEMENT_ARRAY_BUFFER, bytes);
  return { buffer, count: bytes.byteLength / Uint32Array.BYTES_PER_ELEMENT };
}

/** Unpack a mesh from scene_mesh.py onto the GPU, and return a value for `scene.mesh`. */
async function loadMesh(encoded) {
  const [corners, triangles, edges] = await Promise.all([
    inflate(encoded.corners),
    inflate(encoded.triangles),
    inflate(encoded.edges),
  ]);
  const vertexArray = gl.createVertexArray();
  gl.bindVertexArray(vertexArray);
  uploadBuffer(gl.ARRAY_BUFFER, corners);
  gl.vertexAttribPointer(0, 4, gl.FLOAT, false, CORNER_BYTES, 0);
  gl.vertexAttribPointer(1, 4, gl.BYTE, false, CORNER_BYTES, NORMAL_OFFSET_BYTES);
  gl.enableVertexAttribArray(0);
  gl.enableVertexAttribArray(1);
  return { vertexArray, triangles: uploadIndices(triangles), edges: uploadIndices(edges) };
}

/** Give each building the "#rrggbb" colour that it has in the colour mode `building`. */
function setBuildingColours(colours) {
  const width = COLOUR_TEXTURE_WIDTH;
  const height = Math.max(Math.ceil(colours.length / width), 1);
  const texels = new Uint8Array(4 * width * height);
  colours.forEach((colour, building) => texels.set(parseColour(colour), 4 * building));
  gl.texImage2D(gl.TEXTURE_2D, 0, gl.RGBA, width, height, 0, gl.RGBA, gl.UNSIGNED_BYTE, texels);
}

function uniform(name) {
  return gl.getUniformLocation(scene.program, name);
}

/** Clear the picture, and tell the shaders about the camera and the colours. */
function startFrame() {
  gl.viewport(0, 0, canvas.width, canvas.height);
  gl.clear(gl.COLOR_BUFFER_BIT | gl.DEPTH_BUFFER_BIT);

  const { right, up, ahead } = cameraAxes();
  const eye = camera.target.map((value, axis) => value - camera.distance * ahead[axis]);
  const horizontalFocalLength = (FOCAL_LENGTH * canvas.height) / canvas.width;
  gl.uniformMatrix3fv(uniform("cameraAxes"), false, [...right, ...up, ...ahead]);
  gl.uniform3fv(uniform("eye"), eye);
  gl.uniform2f(uniform("focalLengths"), horizontalFocalLength, FOCAL_LENGTH);
  gl.uniform1f(uniform("nearPlane"), camera.distance / 20);
  gl.uniform1f(uniform("farPlane"), 4 * (camera.distance + camera.sceneSize));

  gl.uniform1i(uniform("colourMode"), scene.colourMode);
  gl.uniform1i(uniform("chosenBuilding"), scene.chosen);
  gl.bindVertexArray(scene.mesh.vertexArray);
}

function drawIndices(pass, primitive, { buffer, count }) {
  gl.uniform1i(uniform("drawPass"), pass);
  gl.bindBuffer(gl.ELEMENT_ARRAY_BUFFER, buffer);
  gl.drawElements(primitive, count, gl.UNSIGNED_INT, 0);
}

/** Give the canvas as many pixels as it covers on the screen. */
function fitCanvasToScreen() {
  const width = Math.round(canvas.clientWidth * devicePixelRatio);
  const height = Math.round(canvas.clientHeight * devicePixelRatio);
  if (canvas.width !== width || canvas.height !== height) {
    canvas.width = width;
    canvas.height = height;
  }
}

/** Draw the scene in the browser's next frame, however often this is called until then. */
function redraw() {
  if (scene.isFramePending || !scene.mesh) return;
  scene.isFramePending = true;
  canvas.ariaBusy = "true";
  requestAnimationFrame(() => {
    fitCanvasToScreen();
    startFrame();
    drawIndices(DrawPass.faces, gl.TRIANGLES, scene.mesh.triangles);
    if (camera.distance < MAX_EDGE_DISTANCE) {
      drawIndices(DrawPass.edges, gl.LINES, scene.mesh.edges);
    }
    scene.isFramePending = false;
    canvas.ariaBusy = "false";
  });
}

/** Add a buffer as large as the canvas to the current framebuffer. */
function attachRenderbuffer(format, attachment) {
  const buffer = gl.createRenderbuffer();
  gl.bindRenderbuffer(gl.RENDERBUFFER, buffer);
  gl.renderbufferStorage(gl.RENDERBUFFER, format, canvas.width, canvas.height);
  gl.framebufferRenderbuffer(gl.FRAMEBUFFER, attachment, gl.RENDERBUFFER, buffer);
  return buffer;
}

/**
 * Return the number of the building at a point on the canvas, or `NO_BUILDING`.
 *
 * Each building is drawn with its number as its colour. That takes a framebuffer of its own, since
 * the antialiasing of the canvas would mix the numbers of two buildings.
 */
function buildingAt(x, y) {
  const framebuffer = gl.createFramebuffer();
  gl.bindFramebuffer(gl.FRAMEBUFFER, framebuffer);
  const colourBuffer = attachRenderbuffer(gl.RGBA8, gl.COLOR_ATTACHMENT0);
  const depthBuffer = attachRenderbuffer(gl.DEPTH_COMPONENT24, gl.DEPTH_ATTACHMENT);
  startFrame();
  drawIndices(DrawPass.picking, gl.TRIANGLES, scene.mesh.triangles);

  // WebGL counts rows from the bottom.
  const col = x * devicePixelRatio;
  const row = canvas.height - 1 - y * devicePixelRatio;
  const pixel = new Uint8Array(4);
  gl.readPixels(col, row, 1, 1, gl.RGBA, gl.UNSIGNED_BYTE, pixel);

  gl.deleteFramebuffer(framebuffer);
  gl.deleteRenderbuffer(colourBuffer);
  gl.deleteRenderbuffer(depthBuffer);
  const [red, green, blue] = pixel;
  return red + 256 * green + 65536 * blue - 1;
}

function compileShader(type, source) {
  const shader = gl.createShader(type);
  gl.shaderSource(shader, source);
  gl.compileShader(shader);
  if (!gl.getShaderParameter(shader, gl.COMPILE_STATUS)) {
    throw new Error(gl.getShaderInfoLog(shader));
  }
  return shader;
}

/**
 * Set up WebGL and the controls.
 *
 * `onChoose(building, fly)` is called with the number of a building that is clicked, or with
 * `NO_BUILDING`. `fly` says whether the camera should move there.
 */
function startScene(onChoose) {
  scene.program = gl.createProgram();
  gl.attachShader(scene.program, compileShader(gl.VERTEX_SHADER, VERTEX_SHADER));
  gl.attachShader(scene.program, compileShader(gl.FRAGMENT_SHADER, FRAGMENT_SHADER));
  gl.linkProgram(scene.program);
  gl.useProgram(scene.program);

  gl.enable(gl.DEPTH_TEST);
  // The shaders give colours that are multiplied by their opacity already.
  gl.enable(gl.BLEND);
  gl.blendFunc(gl.ONE, gl.ONE_MINUS_SRC_ALPHA);
  // Faces are pushed back a little, so that their edges lie in front of them.
  gl.enable(gl.POLYGON_OFFSET_FILL);
  gl.polygonOffset(1, 1);
  gl.bindTexture(gl.TEXTURE_2D, gl.createTexture());
  gl.texParameteri(gl.TEXTURE_2D, gl.TEXTURE_MIN_FILTER, gl.NEAREST);

  listenToPointers(onChoose);
  listenToWheel();
  listenToKeys(onChoose);
  addEventListener("resize", redraw);
}
