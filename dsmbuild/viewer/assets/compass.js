// The scale bar and the north arrow of `dsmbuild view`.

/** The scale bar is at most this many pixels long. */
const MAX_SCALE_BAR_PIXELS = 140;

/** Return the greatest length up to a limit that is 1, 2 or 5 times a power of ten. */
function roundLength(limit) {
  const power = 10 ** Math.floor(Math.log10(limit));
  return power * ([5, 2].find((factor) => factor * power <= limit) ?? 1);
}

/** Bring both up to date with the camera. The scale holds at the point that the camera circles. */
function updateCompass() {
  const metres = roundLength(MAX_SCALE_BAR_PIXELS * metresPerPixel());
  $("#scale-bar").style.width = `${metres / metresPerPixel()}px`;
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
