// The colours of the 3D view, and the GLSL programs that draw the buildings and the ground.

// ---- Colours and codes ----

const ROOF_COLOUR = "#cd6048";
const WALL_COLOUR = "#ece5d6";
const GROUND_COLOUR = "#9aa3ad";
const CHOSEN_ROOF_COLOUR = "#2f8cf0";
const CHOSEN_WALL_COLOUR = "#a9d3ff";
/** The surface model is a veil of this colour and opacity, so the buildings show through it. */
const SURFACE_COLOUR = "#8fd0cf";
const SURFACE_OPACITY = 0.72;
/** Up to this many metres above the terrain the surface model is that terrain, and is not drawn. */
const MIN_SURFACE_HEIGHT = 0.5;
/** The colours of five classes of a value, from low to high. */
const RAMP_COLOURS = ["#3b528b", "#21918c", "#5ec962", "#fde725", "#f08a24"];
/** The slopes in degrees at which a face passes from one of those classes to the next. */
const SLOPE_LIMITS = [5, 20, 35, 50];
/** The residuals in metres that divide the heights into classes, from below the model to above. */
const RESIDUAL_LIMITS = [-0.3, -0.15, 0.15, 0.3];
const RESIDUAL_COLOURS = ["#2f63c8", "#a5c1f2", "#e9eaec", "#f5b49b", "#c8322c"];
/** The classes of a landscape, each with a name, a colour and a count. */
const LAND_CLASSES = data.classes ?? [];

/** The kinds of face, as in scene_mesh.py. Those of the land classes follow from `firstLand`. */
const FaceKind = { roof: 0, wall: 1, ground: 2, firstLand: 3 };
/** What decides the colour of a face. */
const ColourMode = { surfaceType: 0, slope: 1, building: 2, photo: 3, residual: 4 };

/** The texture with a colour for each building is this many texels wide. */
const COLOUR_TEXTURE_WIDTH = 1024;
/** An empty cell has this height in metres, which is lower than any real one. */
const EMPTY_HEIGHT = -1e9;

/** Return "#rrggbb" as three numbers from 0 to 255. */
function parseColour(hex) {
  return [1, 3, 5].map((start) => parseInt(hex.slice(start, start + 2), 16));
}

/** Return "#rrggbb" as an expression in GLSL. */
function glslColour(hex) {
  const channels = parseColour(hex).map((value) => (value / 255).toFixed(3));
  return `vec3(${channels.join(", ")})`;
}

/** Return GLSL statements that return the colour of the class that a variable falls in. */
function glslClasses(variable, limits, colours) {
  const cases = limits.map(
    (limit, i) => `if (${variable} < float(${limit})) return ${glslColour(colours[i])};`,
  );
  return [...cases, `return ${glslColour(colours.at(-1))};`].join("\n  ");
}

// ---- What the programs share ----

const SHADER_HEADER = `#version 300 es
precision highp float;
precision highp int;
precision highp sampler2D;
precision highp sampler2DShadow;
// This takes a place to the picture of the camera, or to that of the sun.
uniform mat4 toClip;
uniform vec3 eye;
uniform int colourMode;
uniform sampler2D groundHeights, surfaceHeights;
uniform vec4 terrainBounds, photoBounds;

// Return where a place lies in an image, from its top left corner and in shares of its size.
vec2 placeIn(vec4 bounds, vec3 place) {
  return (place.xy - bounds.xw) / (bounds.zy - bounds.xw);
}

float cellHeight(sampler2D heights, ivec2 cell) {
  return texelFetch(heights, clamp(cell, ivec2(0), textureSize(heights, 0) - 1), 0).r;
}

// Interpolate some heights at a place. Beside an empty cell the result is far too low.
float heightAt(sampler2D heights, vec3 place) {
  vec2 cells = placeIn(terrainBounds, place) * vec2(textureSize(heights, 0)) - 0.5;
  ivec2 cell = ivec2(floor(cells));
  vec2 share = fract(cells);
  float upper = mix(cellHeight(heights, cell), cellHeight(heights, cell + ivec2(1, 0)), share.x);
  cell.y += 1;
  float lower = mix(cellHeight(heights, cell), cellHeight(heights, cell + ivec2(1, 0)), share.x);
  return mix(upper, lower, share.y);
}
`;

const LIGHTING = `
uniform vec3 sun;
uniform float sunStrength, shadowTexelMetres;
uniform bool hasShadows;
uniform mat4 toShadowClip;
uniform sampler2DShadow shadowMap;
uniform sampler2D photo;

// Return the share of a place that the sun reaches. Four samples soften the edge of a shadow.
float sunlitShare(vec3 place, vec3 normal) {
  if (!hasShadows) return 1.0;
  // The place is tested a little off its own face, which would otherwise shade it in stripes.
  vec3 lifted = place + 2.0 * shadowTexelMetres * normal;
  vec3 inMap = 0.5 + 0.5 * (toShadowClip * vec4(lifted, 1.0)).xyz;
  vec2 texel = 1.0 / vec2(textureSize(shadowMap, 0));
  float share = 0.0;
  for (int i = 0; i < 4; i++) {
    vec2 offset = (vec2(i & 1, i >> 1) - 0.5) * texel;
    share += 0.25 * textureLod(shadowMap, inMap + vec3(offset, 0.0), 0.0);
  }
  return share;
}

// Return the red, green and blue light on a face: cool from the sky, and warm from the sun.
vec3 light(vec3 place, vec3 normal) {
  vec3 sky = mix(vec3(0.66, 0.66, 0.69), vec3(0.64, 0.67, 0.74), normal.z);
  // The sky is brighter towards the sun, so that faces in the shade can be told apart.
  sky += 0.07 * dot(normal.xy, sun.xy);
  float facing = pow(max(dot(normal, sun), 1e-6), 0.6);
  return sky + vec3(0.47, 0.42, 0.31) * sunStrength * facing * sunlitShare(place, normal);
}

// Lay the photo over a colour, if it is shown. Its colours are multiplied by their opacity.
vec3 withPhoto(vec3 colour, vec3 place) {
  if (colourMode != ${ColourMode.photo}) return colour;
  vec4 texel = texture(photo, placeIn(photoBounds, place));
  return texel.rgb + (1.0 - texel.a) * colour;
}
`;

/** This draws nothing but depth. */
const DEPTH_FRAGMENT_SHADER = `${SHADER_HEADER}
out vec4 pixel;

void main() {
  pixel = vec4(0.0);
}`;

// ---- Buildings and landforms ----

const LAND_COLOUR_CASES = LAND_CLASSES.map(
  ({ colour }, i) => `if (kind == ${FaceKind.firstLand + i}) return ${glslColour(colour)};`,
);

const MESH_VERTEX_SHADER = `${SHADER_HEADER}
layout(location = 0) in vec4 placeAndBuilding;
layout(location = 1) in vec4 normalAndKind;
uniform int chosenBuilding;
uniform sampler2D buildingColours;
out vec3 place;
flat out vec3 normal, colour;
flat out int building, kind, isMapped;

vec3 kindColour() {
  if (kind == ${FaceKind.roof}) return ${glslColour(ROOF_COLOUR)};
  if (kind == ${FaceKind.wall}) return ${glslColour(WALL_COLOUR)};
  ${LAND_COLOUR_CASES.join("\n  ")}
  return ${glslColour(GROUND_COLOUR)};
}

vec3 slopeColour() {
  float slope = degrees(acos(min(abs(normal.z), 1.0)));
  ${glslClasses("slope", SLOPE_LIMITS, RAMP_COLOURS)}
}

vec3 faceColour(bool isRoofOrLand) {
  bool isWall = kind == ${FaceKind.wall};
  if (building == chosenBuilding) {
    return isWall ? ${glslColour(CHOSEN_WALL_COLOUR)} : ${glslColour(CHOSEN_ROOF_COLOUR)};
  }
  ivec2 texel = ivec2(building % ${COLOUR_TEXTURE_WIDTH}, building / ${COLOUR_TEXTURE_WIDTH});
  vec3 own = texelFetch(buildingColours, texel, 0).rgb;
  if (colourMode == ${ColourMode.building}) return mix(own, kindColour(), isWall ? 0.5 : 0.0);
  if (colourMode == ${ColourMode.photo} && isWall) return own;
  if (colourMode == ${ColourMode.slope} && isRoofOrLand) return slopeColour();
  return kindColour();
}

void main() {
  place = placeAndBuilding.xyz;
  building = int(placeAndBuilding.w);
  kind = int(normalAndKind.w);
  gl_Position = toClip * vec4(place, 1.0);

  // A face is lit on the side that the eye sees.
  normal = normalize(normalAndKind.xyz);
  if (dot(normal, eye - place) < 0.0) normal = -normal;
  bool isRoofOrLand = kind == ${FaceKind.roof} || kind >= ${FaceKind.firstLand};
  colour = faceColour(isRoofOrLand);
  // The photo and the residual are maps, which say nothing about an upright face.
  isMapped = int(isRoofOrLand && abs(normal.z) > 0.02 && building != chosenBuilding);
}`;

const FACE_FRAGMENT_SHADER = `${SHADER_HEADER}${LIGHTING}
in vec3 place;
flat in vec3 normal, colour;
flat in int isMapped;
out vec4 pixel;

vec3 residualColour() {
  vec2 inTerrain = placeIn(terrainBounds, place);
  float residual = heightAt(surfaceHeights, place) - place.z;
  bool isUnknown = residual < -1000.0 || inTerrain != clamp(inTerrain, 0.0, 1.0);
  if (isUnknown) return ${glslColour(GROUND_COLOUR)};
  ${glslClasses("residual", RESIDUAL_LIMITS, RESIDUAL_COLOURS)}
}

void main() {
  vec3 mapped = colourMode == ${ColourMode.residual} ? residualColour() : withPhoto(colour, place);
  pixel = vec4((isMapped == 1 ? mapped : colour) * light(place, normal), 1.0);
}`;

const EDGE_FRAGMENT_SHADER = `${SHADER_HEADER}
in vec3 place;
flat in int kind;
out vec4 pixel;

void main() {
  // Edges fade with distance, and are fainter on land and over the photo.
  float opacity = min(70.0 / distance(place, eye), 0.55);
  if (kind >= ${FaceKind.firstLand}) opacity *= 0.5;
  if (colourMode == ${ColourMode.photo}) opacity *= 0.6;
  pixel = vec4(0.13, 0.13, 0.15, 1.0) * opacity;
}`;

const PICKING_FRAGMENT_SHADER = `${SHADER_HEADER}
flat in int building;
out vec4 pixel;

void main() {
  // The three bytes of the number, plus one so that the background is no building.
  pixel = vec4((ivec3(building + 1) >> ivec3(0, 8, 16)) & 255, 255) / 255.0;
}`;

// ---- The terrain and the surface model ----
// Both are drawn straight from a texture of heights, as a strip of triangles for each row of cells.

const HEIGHT_FIELD = `
out vec3 place, normal;

// Return the cell of this vertex. Each instance is one strip, which zigzags between two rows.
ivec2 vertexCell() {
  return ivec2(gl_VertexID / 2, gl_InstanceID + gl_VertexID % 2);
}

// Set the place and the normal to those at the centre of a cell.
void standOn(sampler2D heights, ivec2 cell) {
  vec2 cellSize = (terrainBounds.zy - terrainBounds.xw) / vec2(textureSize(heights, 0));
  place = vec3(terrainBounds.xw + (vec2(cell) + 0.5) * cellSize, cellHeight(heights, cell));
  vec2 rise = vec2(
    cellHeight(heights, cell + ivec2(1, 0)) - cellHeight(heights, cell - ivec2(1, 0)),
    cellHeight(heights, cell + ivec2(0, 1)) - cellHeight(heights, cell - ivec2(0, 1))
  );
  // Beside an empty cell the slope is not known.
  rise *= step(abs(rise), vec2(1e6));
  normal = normalize(vec3(-rise / (2.0 * cellSize), 1.0));
}
`;

const TERRAIN_VERTEX_SHADER = `${SHADER_HEADER}${HEIGHT_FIELD}
uniform float terrainBase;
out float depthInSide;

void main() {
  // A ring of vertices under the outer ones makes the sides of a block.
  ivec2 wanted = vertexCell() - 1;
  ivec2 cell = clamp(wanted, ivec2(0), textureSize(groundHeights, 0) - 1);
  standOn(groundHeights, cell);
  depthInSide = float(cell != wanted);
  if (cell != wanted) place.z = terrainBase;
  gl_Position = toClip * vec4(place, 1.0);
}`;

const TERRAIN_FRAGMENT_SHADER = `${SHADER_HEADER}${LIGHTING}
uniform sampler2D groundColours;
uniform vec3 sideColour;
in vec3 place, normal;
in float depthInSide;
out vec4 pixel;

void main() {
  vec3 colour = withPhoto(texture(groundColours, placeIn(terrainBounds, place)).rgb, place);
  vec3 sideNormal = normalize(cross(dFdx(place), dFdy(place)));
  if (depthInSide != 0.0) {
    pixel = vec4(sideColour * light(place, sideNormal), 1.0);
  } else {
    pixel = vec4(colour * light(place, normalize(normal)), 1.0);
  }
}`;

const SURFACE_VERTEX_SHADER = `${SHADER_HEADER}${HEIGHT_FIELD}
out float emptiness, aboveGround;

void main() {
  standOn(surfaceHeights, vertexCell());
  float ground = heightAt(groundHeights, place);
  emptiness = float(place.z < ${EMPTY_HEIGHT / 2}.0);
  if (emptiness > 0.0) place.z = ground;
  aboveGround = place.z - ground;
  gl_Position = toClip * vec4(place, 1.0);
}`;

const SURFACE_FRAGMENT_SHADER = `${SHADER_HEADER}${LIGHTING}
uniform bool showsTerrain;
in vec3 place, normal;
in float emptiness, aboveGround;
out vec4 pixel;

void main() {
  if (emptiness != 0.0 || (showsTerrain && aboveGround < ${MIN_SURFACE_HEIGHT})) discard;
  vec3 colour = ${glslColour(SURFACE_COLOUR)} * light(place, normalize(normal));
  pixel = vec4(colour, 1.0) * ${SURFACE_OPACITY};
}`;
