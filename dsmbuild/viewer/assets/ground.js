// The terrain, the surface model and the photo, from the rasters that map_raster.py packs.

/** The degree to which an image is kept sharp when it is seen at a low angle. */
const ANISOTROPY = 8;

/** The heights of each sampler, row by row. */
const heightsBySampler = {};

/** Unpack some heights into the texture of a sampler. */
async function loadHeights(sampler, { rows, cols, low, step, differences }) {
  const levels = new Uint16Array(await inflate(differences));
  // The sums wrap around at 16 bits, as the differences did.
  for (let i = 1; i < levels.length; i++) levels[i] += levels[i - 1];
  const heights = Float32Array.from(levels, (level) => (level ? low + level * step : EMPTY_HEIGHT));
  heightsBySampler[sampler] = heights;
  newTexture(sampler, gl.NEAREST);
  gl.texImage2D(gl.TEXTURE_2D, 0, gl.R32F, cols, rows, 0, gl.RED, gl.FLOAT, heights);
}

/** Unpack an image into the texture of a sampler. */
async function loadImage(sampler, { webp }) {
  const file = new Blob([decodeBase64(webp)], { type: "image/webp" });
  const image = await createImageBitmap(file, { premultiplyAlpha: "premultiply" });
  newTexture(sampler, gl.LINEAR);
  gl.texImage2D(gl.TEXTURE_2D, 0, gl.RGBA, gl.RGBA, gl.UNSIGNED_BYTE, image);
  gl.generateMipmap(gl.TEXTURE_2D);
  gl.texParameteri(gl.TEXTURE_2D, gl.TEXTURE_MIN_FILTER, gl.LINEAR_MIPMAP_LINEAR);
  const extension = gl.getExtension("EXT_texture_filter_anisotropic");
  if (extension) gl.texParameterf(gl.TEXTURE_2D, extension.TEXTURE_MAX_ANISOTROPY_EXT, ANISOTROPY);
}

/** Unpack whichever of the terrain and the photo the page has. */
function loadGround() {
  const { terrain, photo } = data;
  return Promise.all([
    terrain && loadHeights("groundHeights", terrain.ground),
    terrain && loadHeights("surfaceHeights", terrain.surface),
    terrain && loadImage("groundColours", terrain.image),
    photo && loadImage("photo", photo.image),
  ]);
}

/** Return the uniforms that say where the terrain and the photo lie. */
function groundUniforms() {
  const { terrain, photo } = data;
  return {
    terrainBounds: terrain?.ground.bounds,
    terrainBase: terrain?.base,
    sideColour: terrain && parseColour(terrain.colours.side).map((value) => value / 255),
    photoBounds: photo?.image.bounds,
  };
}

/** Return the lowest and the highest x, y and z of the terrain. */
function terrainBox() {
  const { ground, base } = data.terrain;
  const [left, bottom, right, top] = ground.bounds;
  return [left, bottom, base, right, top, ground.high];
}

/** Return whether a point lies under the terrain, and within its bounds. */
function isUnderTerrain([x, y, z]) {
  const { bounds, rows, cols } = data.terrain.ground;
  const [left, bottom, right, top] = bounds;
  if (x < left || x >= right || y <= bottom || y > top) return false;
  const col = Math.floor(((x - left) / (right - left)) * cols);
  const row = Math.floor(((top - y) / (top - bottom)) * rows);
  return z < heightsBySampler.groundHeights[row * cols + col];
}

function drawHeightField(rows, cols) {
  gl.bindVertexArray(null);
  gl.drawArraysInstanced(gl.TRIANGLE_STRIP, 0, 2 * cols, rows - 1);
}

/** Draw the terrain and its sides with a program. */
function drawTerrain(program, uniforms) {
  const { rows, cols } = data.terrain.ground;
  useProgram(program, uniforms);
  drawHeightField(rows + 2, cols + 2);
}

/** Draw the surface model as a veil over all that is drawn already. */
function drawSurface(program, uniforms) {
  const { rows, cols } = data.terrain.surface;
  useProgram(program, uniforms);
  // A first pass finds its nearest side, so that only this one is blended in.
  gl.colorMask(false, false, false, false);
  drawHeightField(rows, cols);
  gl.colorMask(true, true, true, true);
  drawHeightField(rows, cols);
}
