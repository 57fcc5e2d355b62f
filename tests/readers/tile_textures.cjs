// Prints what loaders.gl reads of the textured primitives in some tiles: corners, uv and the image.
const { parse } = require("@loaders.gl/core");
const { GLTFLoader, postProcessGLTF } = require("@loaders.gl/gltf");
const { readFileSync } = require("fs");

async function texturedPrimitives(path) {
  const bytes = new Uint8Array(readFileSync(path)).buffer;
  const raw = await parse(bytes, GLTFLoader, { gltf: { loadImages: false } });
  const colourOf = (primitive) => primitive.material.pbrMetallicRoughness.baseColorTexture;
  return postProcessGLTF(raw)
    .meshes[0].primitives.filter(colourOf)
    .map((primitive) => ({
      corners: Array.from(primitive.attributes.POSITION.value),
      uv: Array.from(primitive.attributes.TEXCOORD_0.value),
      image: Buffer.from(colourOf(primitive).texture.source.bufferView.data).toString("base64"),
    }));
}

Promise.all(process.argv.slice(2).map(texturedPrimitives)).then((tiles) => console.log(JSON.stringify(tiles)));
