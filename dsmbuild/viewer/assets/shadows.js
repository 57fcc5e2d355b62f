// The shadow map, which is the depth of the scene as the sun sees it. A place lies in shadow if it
// is further from the sun than the map says. The camera has no part in it, so orbiting is cheap.

/** The map has texels of at most this many metres, unless that takes more than the most texels. */
const SHADOW_TEXEL_METRES = 0.15;
/** The most texels along a side of the map, which then takes 64 MB. */
const MAX_SHADOW_TEXELS = 4096;
/** The map reaches this many metres beyond the scene, so that its outer texels are empty. */
const SHADOW_MARGIN = 2;

const shadows = {
  framebuffer: null,
  /** The number of texels along a side. */
  size: 0,
  /** The sun and the geometry that the map was drawn for. */
  drawnFor: [],
  /** The uniforms with which the shaders read the map. */
  uniforms: {},
};

/** Give the map this many texels along a side, and leave its framebuffer bound. */
function bindShadowMap(size) {
  shadows.framebuffer ??= gl.createFramebuffer();
  gl.bindFramebuffer(gl.FRAMEBUFFER, shadows.framebuffer);
  if (size === shadows.size) return;
  shadows.size = size;
  const texture = newTexture("shadowMap", gl.LINEAR);
  gl.texParameteri(gl.TEXTURE_2D, gl.TEXTURE_COMPARE_MODE, gl.COMPARE_REF_TO_TEXTURE);
  gl.texStorage2D(gl.TEXTURE_2D, 1, gl.DEPTH_COMPONENT24, size, size);
  gl.framebufferTexture2D(gl.FRAMEBUFFER, gl.DEPTH_ATTACHMENT, gl.TEXTURE_2D, texture, 0);
}

/** Return the matrix of a parallel view from the sun that holds some boxes, and its width. */
function sunProjection(sun, boxes) {
  const bearing = Math.atan2(-sun[0], -sun[1]);
  const { right, up, ahead } = viewAxes(bearing, Math.asin(sun[2]));
  const corners = boxes.flatMap(boxCorners);
  const ranges = [right, up, ahead].map((axis) => {
    const [low, high] = rangeAlong(axis, corners);
    return { axis, middle: (low + high) / 2, half: (high - low) / 2 + SHADOW_MARGIN };
  });
  const rows = ranges.flatMap(({ axis, middle, half }) => [...axis, -middle].map((v) => v / half));
  return { matrix: [...rows, 0, 0, 0, 1], width: 2 * Math.max(ranges[0].half, ranges[1].half) };
}

/** Draw the shadow map again, but only if the sun or the geometry has changed. */
function updateShadowMap() {
  const state = [scene.mesh, scene.showsTerrain, ...scene.sun];
  if (state.every((value, i) => value === shadows.drawnFor[i])) return;
  shadows.drawnFor = state;

  const boxes = scene.showsTerrain ? [...scene.boxes, terrainBox()] : scene.boxes;
  const { matrix, width } = sunProjection(scene.sun, boxes);
  const wanted = 2 ** Math.ceil(Math.log2(width / SHADOW_TEXEL_METRES));
  const size = Math.min(wanted, MAX_SHADOW_TEXELS, gl.getParameter(gl.MAX_TEXTURE_SIZE));
  shadows.uniforms = { toShadowClip: matrix, shadowTexelMetres: width / size };

  bindShadowMap(size);
  gl.viewport(0, 0, size, size);
  gl.clear(gl.DEPTH_BUFFER_BIT);
  const uniforms = { ...groundUniforms(), toClip: matrix };
  if (scene.showsTerrain) drawTerrain(scene.programs.terrainDepth, uniforms);
  drawMesh(scene.programs.meshDepth, uniforms, gl.TRIANGLES, scene.mesh.triangles);
  gl.bindFramebuffer(gl.FRAMEBUFFER, null);
}
