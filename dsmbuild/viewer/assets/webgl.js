// The WebGL 2 context of the page's canvas, and small tools for buffers, textures and programs.

const canvas = $("canvas");
/** The WebGL context, which is null in a browser that has none. */
const gl = canvas.getContext("webgl2", { antialias: true });

/** Each texture stays bound to a unit of its own. The keys are the shaders' samplers. */
const TEXTURE_UNITS = {
  buildingColours: 0,
  shadowMap: 1,
  photo: 2,
  groundColours: 3,
  groundHeights: 4,
  surfaceHeights: 5,
};

/** Return the bytes of a text in base64. */
function decodeBase64(text) {
  const letters = atob(text);
  const bytes = new Uint8Array(letters.length);
  for (let i = 0; i < bytes.length; i++) bytes[i] = letters.charCodeAt(i);
  return bytes;
}

/** Return the bytes of a buffer that is deflated and in base64. */
function inflate(text) {
  const deflated = new Blob([decodeBase64(text)]).stream();
  return new Response(deflated.pipeThrough(new DecompressionStream("deflate"))).arrayBuffer();
}

/** Copy bytes into a new buffer on the GPU. */
function uploadBuffer(target, bytes) {
  const buffer = gl.createBuffer();
  gl.bindBuffer(target, buffer);
  gl.bufferData(target, bytes, gl.STATIC_DRAW);
  return buffer;
}

/** Give a sampler a new texture, whose outer texels run on for ever, and leave it bound. */
function newTexture(sampler, filter) {
  gl.activeTexture(gl.TEXTURE0 + TEXTURE_UNITS[sampler]);
  gl.deleteTexture(gl.getParameter(gl.TEXTURE_BINDING_2D));
  const texture = gl.createTexture();
  gl.bindTexture(gl.TEXTURE_2D, texture);
  gl.texParameteri(gl.TEXTURE_2D, gl.TEXTURE_MIN_FILTER, filter);
  gl.texParameteri(gl.TEXTURE_2D, gl.TEXTURE_MAG_FILTER, filter);
  gl.texParameteri(gl.TEXTURE_2D, gl.TEXTURE_WRAP_S, gl.CLAMP_TO_EDGE);
  gl.texParameteri(gl.TEXTURE_2D, gl.TEXTURE_WRAP_T, gl.CLAMP_TO_EDGE);
  return texture;
}

/** Add a buffer as large as the canvas to the current framebuffer. */
function attachRenderbuffer(format, attachment) {
  const buffer = gl.createRenderbuffer();
  gl.bindRenderbuffer(gl.RENDERBUFFER, buffer);
  gl.renderbufferStorage(gl.RENDERBUFFER, format, canvas.width, canvas.height);
  gl.framebufferRenderbuffer(gl.FRAMEBUFFER, attachment, gl.RENDERBUFFER, buffer);
  return buffer;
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

/** Return a program, with the name, the type and the location of each uniform that it uses. */
function linkProgram(vertexSource, fragmentSource) {
  const program = gl.createProgram();
  gl.attachShader(program, compileShader(gl.VERTEX_SHADER, vertexSource));
  gl.attachShader(program, compileShader(gl.FRAGMENT_SHADER, fragmentSource));
  gl.linkProgram(program);
  if (!gl.getProgramParameter(program, gl.LINK_STATUS)) {
    throw new Error(gl.getProgramInfoLog(program));
  }
  const length = gl.getProgramParameter(program, gl.ACTIVE_UNIFORMS);
  const uniforms = Array.from({ length }, (_, index) => {
    const { name, type } = gl.getActiveUniform(program, index);
    return { name, type, location: gl.getUniformLocation(program, name) };
  });
  return { program, uniforms };
}

/** Draw with a program from now on. Its uniforms take the `values` of the same names. */
function useProgram({ program, uniforms }, values) {
  gl.useProgram(program);
  for (const { name, type, location } of uniforms) {
    const value = values[name] ?? TEXTURE_UNITS[name];
    if (value === undefined) continue;
    if (type === gl.FLOAT_MAT4) gl.uniformMatrix4fv(location, true, value);
    else if (type === gl.FLOAT_VEC4) gl.uniform4fv(location, value);
    else if (type === gl.FLOAT_VEC3) gl.uniform3fv(location, value);
    else if (type === gl.FLOAT) gl.uniform1f(location, value);
    else gl.uniform1i(location, value);
  }
}
