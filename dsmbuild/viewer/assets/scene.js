// A 3D view on the page's canvas, drawn with WebGL 2 from the buffers that scene_mesh.py packs.
// Lengths are in metres, with x to the east, y to the north and z up. camera.js moves the view.

/** A corner is x, y, z and its building as four floats, then its normal and kind as four bytes. */
const CORNER_BYTES = 20;
const NORMAL_OFFSET_BYTES = 16;
/** From further than this many metres no edges are drawn, since they would hide the faces. */
const MAX_EDGE_DISTANCE = 900;
/** The number that stands for no building. */
const NO_BUILDING = -1;
/** The light of a scene without shadows, which comes from the south-southwest. */
const STUDIO_LIGHT = { sun: [-0.35, -0.6, 0.72], sunStrength: 0.9, hasShadows: false };

/** What is drawn. A page changes these, and then calls `redraw`. */
const scene = {
  mesh: null,
  /** The boxes that hold the mesh, which the shadow map must cover. */
  boxes: [],
  colourMode: ColourMode.surfaceType,
  chosen: NO_BUILDING,
  showsTerrain: false,
  showsSurface: false,
  /** The unit vector to the sun, its strength from 0 to 1, and whether it casts shadows. */
  ...STUDIO_LIGHT,
  /** This is called after each frame. */
  onFrame: () => {},
  programs: null,
  isFramePending: false,
};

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
  newTexture("buildingColours", gl.NEAREST);
  gl.texImage2D(gl.TEXTURE_2D, 0, gl.RGBA, width, height, 0, gl.RGBA, gl.UNSIGNED_BYTE, texels);
}

/** Clear the picture, and return the uniforms that all programs draw it with. */
function startFrame() {
  gl.viewport(0, 0, canvas.width, canvas.height);
  gl.clear(gl.COLOR_BUFFER_BIT | gl.DEPTH_BUFFER_BIT);
  return {
    ...groundUniforms(),
    ...shadows.uniforms,
    toClip: cameraMatrix(),
    eye: cameraEye(),
    colourMode: scene.colourMode,
    chosenBuilding: scene.chosen,
    showsTerrain: scene.showsTerrain,
    sun: scene.sun,
    sunStrength: scene.sunStrength,
    hasShadows: scene.hasShadows,
  };
}

/** Draw the triangles or the edges of all buildings, in one call. */
function drawMesh(program, uniforms, primitive, { buffer, count }) {
  useProgram(program, uniforms);
  gl.bindVertexArray(scene.mesh.vertexArray);
  gl.bindBuffer(gl.ELEMENT_ARRAY_BUFFER, buffer);
  gl.drawElements(primitive, count, gl.UNSIGNED_INT, 0);
}

function drawFrame() {
  const { programs, mesh } = scene;
  if (scene.hasShadows && scene.boxes.length) updateShadowMap();
  const uniforms = startFrame();
  drawMesh(programs.faces, uniforms, gl.TRIANGLES, mesh.triangles);
  if (scene.showsTerrain) {
    // The far sides of the terrain would otherwise show as specks along its outline.
    gl.enable(gl.CULL_FACE);
    drawTerrain(programs.terrain, uniforms);
    gl.disable(gl.CULL_FACE);
  }
  if (camera.distance < MAX_EDGE_DISTANCE) drawMesh(programs.edges, uniforms, gl.LINES, mesh.edges);
  if (scene.showsSurface) drawSurface(programs.surface, uniforms);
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
    drawFrame();
    scene.onFrame();
    scene.isFramePending = false;
    canvas.ariaBusy = "false";
  });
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
  const uniforms = startFrame();
  // A building behind a hill cannot be clicked.
  if (scene.showsTerrain) drawTerrain(scene.programs.terrainDepth, uniforms);
  drawMesh(scene.programs.picking, uniforms, gl.TRIANGLES, scene.mesh.triangles);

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

function linkPrograms() {
  const programs = {
    faces: linkProgram(MESH_VERTEX_SHADER, FACE_FRAGMENT_SHADER),
    edges: linkProgram(MESH_VERTEX_SHADER, EDGE_FRAGMENT_SHADER),
    picking: linkProgram(MESH_VERTEX_SHADER, PICKING_FRAGMENT_SHADER),
    meshDepth: linkProgram(MESH_VERTEX_SHADER, DEPTH_FRAGMENT_SHADER),
  };
  if (data.terrain) {
    programs.terrain = linkProgram(TERRAIN_VERTEX_SHADER, TERRAIN_FRAGMENT_SHADER);
    programs.terrainDepth = linkProgram(TERRAIN_VERTEX_SHADER, DEPTH_FRAGMENT_SHADER);
    programs.surface = linkProgram(SURFACE_VERTEX_SHADER, SURFACE_FRAGMENT_SHADER);
  }
  return programs;
}

/**
 * Set up WebGL and the controls.
 *
 * `onChoose(building, fly)` is called with the number of a building that is clicked, or with
 * `NO_BUILDING`. `fly` says whether the camera should move there.
 */
function startScene(onChoose) {
  scene.programs = linkPrograms();
  // The shaders need these two textures, even on a page that has no use for them.
  setBuildingColours([]);
  bindShadowMap(1);
  gl.bindFramebuffer(gl.FRAMEBUFFER, null);

  gl.enable(gl.DEPTH_TEST);
  gl.depthFunc(gl.LEQUAL);
  // The shaders give colours that are multiplied by their opacity already.
  gl.enable(gl.BLEND);
  gl.blendFunc(gl.ONE, gl.ONE_MINUS_SRC_ALPHA);
  // Faces are pushed back a little, so that their edges lie in front of them.
  gl.enable(gl.POLYGON_OFFSET_FILL);
  gl.polygonOffset(1, 1);

  listenToPointers(onChoose);
  listenToWheel();
  listenToKeys(onChoose);
  addEventListener("resize", redraw);
}
