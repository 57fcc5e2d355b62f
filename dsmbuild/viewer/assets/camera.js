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

/** Return the unit vectors that point right, up and ahead from the camera. */
function cameraAxes() {
  const east = Math.sin(camera.bearing);
  const north = Math.cos(camera.bearing);
  const down = Math.sin(camera.tilt);
  const level = Math.cos(camera.tilt);
  return {
    right: [north, -east, 0],
    up: [east * down, north * down, level],
    ahead: [east * level, north * level, -down],
  };
}

/** Show some boxes whole, with a margin in metres. A box is its lowest and its highest x, y, z. */
function lookAt(boxes, margin) {
  if (!boxes.length) return;
  const low = [Infinity, Infinity, Infinity];
  const high = [-Infinity, -Infinity, -Infinity];
  for (const box of boxes) {
    for (let axis = 0; axis < 3; axis++) {
      low[axis] = Math.min(low[axis], box[axis]);
      high[axis] = Math.max(high[axis], box[axis + 3]);
    }
  }
  const radius = Math.hypot(...high.map((value, axis) => value - low[axis])) / 2;
  // In an upright window it is the width that must hold the boxes.
  const narrowness = Math.max(1, innerHeight / innerWidth);
  camera.target = low.map((value, axis) => (value + high[axis]) / 2);
  camera.distance = FOCAL_LENGTH * (radius + margin) * narrowness;
  camera.sceneSize = Math.max(camera.sceneSize, 2 * radius);
  redraw();
}

/** Circle the target, for a drag of some pixels to the right and down. */
function orbit(dx, dy) {
  camera.bearing += dx / ORBIT_PIXELS_PER_RADIAN;
  camera.tilt = clamp(camera.tilt + dy / ORBIT_PIXELS_PER_RADIAN, MIN_CAMERA_TILT, Math.PI / 2);
}

/** Move the target over the ground, so that the scene follows a drag of some pixels. */
function pan(dx, dy) {
  const metresPerPixel = (2 * camera.distance) / (FOCAL_LENGTH * canvas.clientHeight);
  // A low camera sees the ground foreshortened. The limit keeps a drag from going too far then.
  const foreshortening = Math.max(Math.sin(camera.tilt), 0.3);
  const sideways = -dx * metresPerPixel;
  const forwards = (dy * metresPerPixel) / foreshortening;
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
