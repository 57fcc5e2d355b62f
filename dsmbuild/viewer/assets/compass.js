// The scale bar and the north arrow of `dsmbuild view`.

/** The scale bar is at most this many pixels long. */
const MAX_SCALE_BAR_PIXELS = 140;
/** The ground is sought along the line of sight in steps of this share of the distance. */
const SIGHT_STEP = 0.005;

/** Return the greatest length up to a limit that is 1, 2 or 5 times a power of ten. */
function roundLength(limit) {
  const power = 10 ** Math.floor(Math.log10(limit));
  return power * ([5, 2].find((factor) => factor * power <= limit) ?? 1);
}

/** Return the metres from the eye to the terrain in the middle of the window, or to the target. */
function distanceToGround() {
  if (!data.terrain) return camera.distance;
  const eye = cameraEye();
  const { ahead } = cameraAxes();
  const furthest = camera.distance + camera.sceneSize;
  for (let distance = MIN_CAMERA_DISTANCE; distance < furthest; distance *= 1 + SIGHT_STEP) {
    if (isUnderTerrain(addScaled(eye, distance, ahead))) return distance;
  }
  return camera.distance;
}

/** Bring both up to date with the camera. The scale holds in the middle of the window. */
function updateCompass() {
  const scale = metresPerPixel(distanceToGround());
  const metres = roundLength(MAX_SCALE_BAR_PIXELS * scale);
  $("#scale-bar").style.width = `${metres / scale}px`;
  $("#scale-text").textContent = metres < 1000 ? `${metres} m` : `${metres / 1000} km`;
  const degrees = place.north - camera.bearing / RADIANS_PER_DEGREE;
  $("#north svg").style.transform = `rotate(${degrees}deg)`;
}

function startCompass() {
  scene.onFrame = updateCompass;
  $("#north").addEventListener("click", () => {
    camera.bearing = place.north * RADIANS_PER_DEGREE;
    redraw();
  });
}
