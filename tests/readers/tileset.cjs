// Prints what loaders.gl reads in a tileset: each tile's place, and its triangles' corners, features and properties.
const { parse } = require("@loaders.gl/core");
const { Tiles3DLoader } = require("@loaders.gl/3d-tiles");
const { GLTFLoader, postProcessGLTF } = require("@loaders.gl/gltf");
const { readFileSync } = require("fs");
const { basename, dirname, join } = require("path");

const path = process.argv[2];
const bytes = (file) => new Uint8Array(readFileSync(file)).buffer;
// Node cannot decode an image.
const withoutImages = { gltf: { loadImages: false } };

async function contents(tile, ancestors) {
  const regions = [...ancestors, tile.boundingVolume.region];
  const found = (await Promise.all((tile.children || []).map((child) => contents(child, regions)))).flat();
  if (!tile.content) return found;
  const raw = await parse(bytes(join(dirname(path), basename(tile.content.uri))), GLTFLoader, withoutImages);
  const table = raw.json.extensions.EXT_structural_metadata.propertyTables[0].properties;
  const primitives = postProcessGLTF(raw).meshes[0].primitives;
  const joined = (name) => primitives.flatMap((each) => Array.from(each.attributes[name].value));
  const properties = Object.fromEntries(Object.entries(table).map(([name, column]) => [name, Array.from(column.data)]));
  return [{ regions, transform: tile.transform, corners: joined("POSITION"), features: joined("_FEATURE_ID_0"), properties }];
}

parse(bytes(path), Tiles3DLoader, { "3d-tiles": { isTileset: true } }, { url: path })
  .then(async (tileset) => ({ version: tileset.asset.version, tiles: await contents(tileset.root, []) }))
  .then((result) => console.log(JSON.stringify(result)));
