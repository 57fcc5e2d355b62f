// The camera of scene.js, which circles a target, and how the mouse, fingers and keys move it.

/** One over the tangent of half the vertical field of view. */
const FOCAL_LENGTH = 2.4;
/** The camera comes no nearer to its target than this many metres. */
const MIN_CAMERA_DISTANCE = 3;
/** The camera looks down by at least this many radians, so it stays above its target. */
const MIN_CAMERA_TILT = 0.03;
/** A drag of this many pixels turns the camera by a radian. */
const ORBIT_PIXELS_PER_RADIAN = 200;
/** A pointer that moves this many pixels between down and up has dragged, and not clicked. */
const MIN_DRAG_PIXELS = 4;

/** An arrow key acts as a drag of this many pixels, to the right and down. */
const ARROW_KEY_DRAGS = {
  ArrowLeft: [30, 0],
  ArrowRight: [-30, 0],
  ArrowUp: [0, 30],
  ArrowDown: [0, -30],
};
/** These keys multiply the camera's distance by a factor. */
const ZOOM_KEY_FACTORS = { "+": 0.8, "=": 0.8, "-": 1.25 };

const camera = {
  /** The point that it looks at. */
  target: [0, 0, 0],
  /** Its distance from that point in metres. */
  distance: 100,
  /** The direction in which it looks, in radians clockwise from north. */
  bearing: 0.44,
  /** The angle in radians by which it looks down. */
  tilt: 0.66,
  /** The size in metres of the largest thing that it has looked at, which limits zooming out. */
  sceneSize: 100,
};

function clamp(value, low, high) {
  return Math.min(Math.max(value, low), high);
}

function dot(one, other) {
  return one[0] * other[0] + one[1] * other[1] + one[2] * other[2];
}

/** Return a vector plus a multiple of another. */
function addScaled(vector, factor, other) {
  return vector.map((value, axis) => value + factor * other[axis]);
}

/** Return the eight corners of a box, which is its lowest and its highest x, y and z. */
function boxCorners([left, bottom, low, right, top, high]) {
  return [left, right].flatMap((x) => [bottom, top].flatMap((y) => [[x, y, low], [x, y, high]]));
}

function boxCentre([left, bottom, low, right, top, high]) {
  return [(left + right) / 2, (bottom + top) / 2, (low + high) / 2];
}

/** Return the least and the greatest product of a vector with some points. */
function rangeAlong(vector, points) {
  let low = Infinity;
  let high = -Infinity;
  for (const point of points) {
    low = Math.min(low, dot(vector, point));
    high = Math.max(high, dot(vector, point));
  }
  return [low, high];
}

/** Return the unit vectors that point right, up and ahead in a view. Its angles are in radians. */
function viewAxes(bearing, tilt) {
  const east = Math.sin(bearing);
  const north = Math.cos(bearing);
  const down = Math.sin(tilt);
  const level = Math.cos(tilt);
  return {
    right: [north, -east, 0],
    up: [east * down, north * down, level],
    ahead: [east * level, north * level, -down],
  };
}

function cameraAxes() {
  return viewAxes(camera.bearing, camera.tilt);
}

function cameraEye() {
  return addScaled(camera.target, -camera.distance, cameraAxes().ahead);
}

/** Return the rows of the matrix that takes a place to the camera's picture. */
function cameraMatrix() {
  const { right, up, ahead } = cameraAxes();
  const eye = cameraEye();
  const near = camera.distance / 20;
  const far = 4 * (camera.distance + camera.sceneSize);
  const row = (axis, scale, shift = 0) => [
    ...axis.map((value) => scale * value),
    shift - scale * dot(axis, eye),
  ];
  return [
    ...row(right, (FOCAL_LENGTH * canvas.height) / canvas.width),
    ...row(up, FOCAL_LENGTH),
    ...row(ahead, (far + near) / (far - near), (-2 * far * near) / (far - near)),
    ...row(ahead, 1),
  ];
}

/** Return the metres that a pixel of the page covers at a distance from the eye. */
function metresPerPixel(distance = camera.distance) {
  return (2 * distance) / (FOCAL_LENGTH * canvas.clientHeight);
}

/** Return the tangent of the angle from the middle of the canvas to a padding within one edge. */
function tangentTo(size, padding) {
  return Math.max(size - 2 * padding, size / 4) / (FOCAL_LENGTH * canvas.clientHeight);
}

/**
 * Return where the eye may stand along one axis of the picture, so that it sees some points.
 *
 * The two sides of the view are planes through the eye, which lean from `ahead` towards `axis` by
 * the tangents `low` and `high`. Each is pushed in until it touches a point. They then meet at the
 * `nearest` that the eye can come along `ahead`. Further back, `centred` gives its best place.
 */
function fitAlong(axis, ahead, low, high, points) {
  const [lowSide] = rangeAlong(addScaled(axis, -low, ahead), points);
  const [, highSide] = rangeAlong(addScaled(axis, -high, ahead), points);
  return {
    nearest: (lowSide - highSide) / (high - low),
    centred: (depth) => (lowSide + highSide + (low + high) * depth) / 2,
  };
}

/** Move the camera without turning it, so that some points fill the canvas but for a padding. */
function frame(points, padding) {
  if (!points.length) return;
  const { right, up, ahead } = cameraAxes();
  const { clientWidth: width, clientHeight: height } = canvas;
  const toLeft = tangentTo(width, padding.left);
  const toBottom = tangentTo(height, padding.bottom);
  const across = fitAlong(right, ahead, -toLeft, tangentTo(width, padding.right), points);
  const upwards = fitAlong(up, ahead, -toBottom, tangentTo(height, padding.top), points);

  const [front, back] = rangeAlong(ahead, points);
  const depth = Math.min(across.nearest, upwards.nearest, front - MIN_CAMERA_DISTANCE);
  let eye = ahead.map((value) => depth * value);
  eye = addScaled(eye, across.centred(depth), right);
  eye = addScaled(eye, upwards.centred(depth), up);

  // The target is where the line of sight comes down to the mean height of the points.
  const meanHeight = points.reduce((sum, point) => sum + point[2], 0) / points.length;
  camera.distance = clamp((meanHeight - eye[2]) / ahead[2], front - depth, back - depth);
  camera.target = addScaled(eye, camera.distance, ahead);
  camera.sceneSize = Math.max(camera.sceneSize, camera.distance);
  redraw();
}

/** Aim the camera at a target, from as near as shows some points within a padding of pixels. */
function frameAround(target, points, padding) {
  const { right, up, ahead } = cameraAxes();
  const across = tangentTo(canvas.clientWidth, padding);
  const upwards = tangentTo(canvas.clientHeight, padding);
  const distances = points.map((point) => {
    const offset = addScaled(point, -1, target);
    const forWidth = Math.abs(dot(right, offset)) / across;
    const forHeight = Math.abs(dot(up, offset)) / upwards;
    return Math.max(forWidth, forHeight) - dot(ahead, offset);
  });
  camera.target = target;
  camera.distance = Math.max(MIN_CAMERA_DISTANCE, ...distances);
  camera.sceneSize = Math.max(camera.sceneSize, camera.distance);
  redraw();
}

/** Circle the target, for a drag of some pixels to the right and down. */
function orbit(dx, dy) {
  camera.bearing += dx / ORBIT_PIXELS_PER_RADIAN;
  camera.tilt = clamp(camera.tilt + dy / ORBIT_PIXELS_PER_RADIAN, MIN_CAMERA_TILT, Math.PI / 2);
}

/** Move the target over the ground, so that the scene follows a drag of some pixels. */
function pan(dx, dy) {
  // A low camera sees the ground foreshortened. The limit keeps a drag from going too far then.
  const foreshortening = Math.max(Math.sin(camera.tilt), 0.3);
  const sideways = -dx * metresPerPixel();
  const forwards = (dy * metresPerPixel()) / foreshortening;
  const [rightX, rightY] = cameraAxes().right;
  camera.target[0] += sideways * rightX - forwards * rightY;
  camera.target[1] += sideways * rightY + forwards * rightX;
}

/** Multiply the distance to the target by a factor. */
function zoom(factor) {
  camera.distance = clamp(camera.distance * factor, MIN_CAMERA_DISTANCE, 10 * camera.sceneSize);
}

/** Return the pixels between two fingers, plus one so that the result can be divided by. */
function fingerSpread(first, second) {
  return Math.hypot(first.clientX - second.clientX, first.clientY - second.clientY) + 1;
}

/** Let a drag orbit or pan, two fingers pan and zoom, and a click choose a building. */
function listenToPointers(onChoose) {
  // This holds the last event of each pointer that is down, by its id.
  const lastEvents = new Map();
  let draggedPixels = 0;

  canvas.addEventListener("pointerdown", (event) => {
    canvas.setPointerCapture(event.pointerId);
    lastEvents.set(event.pointerId, event);
    // Two fingers never make a click.
    draggedPixels = lastEvents.size > 1 ? Infinity : 0;
  });

  canvas.addEventListener("pointermove", (event) => {
    const previous = lastEvents.get(event.pointerId);
    if (!previous) return;
    const dx = event.clientX - previous.clientX;
    const dy = event.clientY - previous.clientY;
    const otherFinger = [...lastEvents.values()].find((last) => last !== previous);
    if (otherFinger) zoom(fingerSpread(previous, otherFinger) / fingerSpread(event, otherFinger));

    const isOtherButton = event.buttons > 1;
    if (otherFinger || event.shiftKey || isOtherButton) {
      pan(dx / lastEvents.size, dy / lastEvents.size);
    } else {
      orbit(dx, dy);
    }
    draggedPixels += Math.hypot(dx, dy);
    lastEvents.set(event.pointerId, event);
    redraw();
  });

  canvas.addEventListener("pointerup", (event) => {
    const wasDown = lastEvents.delete(event.pointerId);
    const isClick = wasDown && draggedPixels < MIN_DRAG_PIXELS && event.button === 0;
    if (isClick && scene.mesh) onChoose(buildingAt(event.clientX, event.clientY), false);
  });

  canvas.addEventListener("pointercancel", (event) => lastEvents.delete(event.pointerId));
  canvas.addEventListener("dblclick", () => onChoose(scene.chosen, true));
  canvas.addEventListener("contextmenu", (event) => event.preventDefault());
}

/** Let the wheel zoom, and not scroll the page. */
function listenToWheel() {
  function onWheel(event) {
    event.preventDefault();
    // Some browsers count the turn of the wheel in lines of text, and others in pixels.
    const rate = event.deltaMode === WheelEvent.DOM_DELTA_PIXEL ? 0.0015 : 0.04;
    zoom(Math.exp(event.deltaY * rate));
    redraw();
  }
  canvas.addEventListener("wheel", onWheel, { passive: false });
}

/** Let the arrows orbit, or pan with shift, plus and minus zoom, and escape choose nothing. */
function listenToKeys(onChoose) {
  canvas.addEventListener("keydown", ({ key, shiftKey }) => {
    const drag = ARROW_KEY_DRAGS[key];
    if (drag && shiftKey) pan(...drag);
    if (drag && !shiftKey) orbit(...drag);
    zoom(ZOOM_KEY_FACTORS[key] ?? 1);
    if (key === "Escape") onChoose(NO_BUILDING, false);
    redraw();
  });
}
