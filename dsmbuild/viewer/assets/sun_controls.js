// The controls with which the user of `dsmbuild view` chooses the date and the hour of the shadows.

/** A model without a CRS is taken to lie here, until the user gives its latitude. */
const FALLBACK_PLACE = { latitude: 50, longitude: 0, north: 0 };
const place = data.place ?? FALLBACK_PLACE;
/** The page opens at midsummer, when the sun is up everywhere, and never at the present date. */
const FIRST_DATE = place.latitude < 0 ? "2025-12-21" : "2025-06-21";
/** The sun fades over its last degrees above the horizon. */
const SUNSET_DEGREES = 4;

/** Return some hours after midnight as in "16:05". */
function clockText(hours) {
  const minutes = Math.round(60 * hours);
  const twoDigits = (number) => String(number).padStart(2, "0");
  return `${twoDigits(Math.floor(minutes / 60))}:${twoDigits(minutes % 60)}`;
}

/** Return the position of the sun that the controls ask for, or null while one is not filled in. */
function chosenSunPosition() {
  const utcHours = $("#minutes").valueAsNumber / 60 - $("#zone").valueAsNumber;
  const time = $("#date").valueAsNumber + utcHours * MILLISECONDS_PER_HOUR;
  const latitude = clamp($("#latitude").valueAsNumber, -90, 90);
  return Number.isNaN(time + latitude) ? null : sunPosition(time, latitude, place.longitude);
}

function describeSun({ azimuth, elevation }) {
  if (elevation <= 0) return "The sun is below the horizon.";
  return `Sun ${elevation.toFixed(0)}° high, at azimuth ${azimuth.toFixed(0)}°`;
}

/** Light the scene as the controls say. */
function placeSun() {
  const wantsShadows = $("#shadows").checked;
  const position = chosenSunPosition();
  $("#sun").hidden = !wantsShadows;
  $("#clock").textContent = clockText($("#minutes").valueAsNumber / 60);
  if (!wantsShadows) {
    Object.assign(scene, STUDIO_LIGHT);
  } else if (position) {
    scene.sun = sunDirection(position, place.north);
    scene.sunStrength = clamp(position.elevation / SUNSET_DEGREES, 0, 1);
    scene.hasShadows = position.elevation > 0;
    $("#sun-position").textContent = describeSun(position);
  }
  redraw();
}

function startSunControls() {
  $("#date").value = FIRST_DATE;
  // The page has no map of time zones, so it starts with the one that the longitude suggests.
  $("#zone").value = Math.round(place.longitude / 15);
  $("#latitude").value = place.latitude;
  $("#zone-field").hidden = !data.place;
  $("#latitude-field").hidden = Boolean(data.place);
  $("#no-place").hidden = Boolean(data.place);
  $("#shadows").addEventListener("input", placeSun);
  $("#sun").addEventListener("input", placeSun);
  placeSun();
}
