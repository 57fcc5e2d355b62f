// Where the sun stands in the sky, by the low-precision formulas of the Astronomical Almanac.

const RADIANS_PER_DEGREE = Math.PI / 180;
const MILLISECONDS_PER_HOUR = 3600 * 1000;
/** The formulas count days from this moment, which astronomers call J2000.0. */
const SOLAR_EPOCH = Date.UTC(2000, 0, 1, 12);

/**
 * Return the sun's azimuth, clockwise from true north, and its elevation, both in degrees.
 *
 * `time` is in milliseconds since 1970 in UTC, and the place is in degrees north and east. The
 * bending of light in the air is left out.
 */
function sunPosition(time, latitude, longitude) {
  const { sin, cos, asin, atan2 } = Math;
  const days = (time - SOLAR_EPOCH) / (24 * MILLISECONDS_PER_HOUR);

  // The sun's place along its yearly path
  const meanLongitude = 280.46 + 0.9856474 * days;
  const anomaly = (357.528 + 0.9856003 * days) * RADIANS_PER_DEGREE;
  const correction = 1.915 * sin(anomaly) + 0.02 * sin(2 * anomaly);
  const eclipticLongitude = (meanLongitude + correction) * RADIANS_PER_DEGREE;

  // Its place among the stars
  const obliquity = (23.439 - 0.0000004 * days) * RADIANS_PER_DEGREE;
  const rightAscension = atan2(cos(obliquity) * sin(eclipticLongitude), cos(eclipticLongitude));
  const declination = asin(sin(obliquity) * sin(eclipticLongitude));

  // Its place in the sky of the observer
  const siderealDegrees = 280.46061837 + 360.98564736629 * days + longitude;
  const hourAngle = siderealDegrees * RADIANS_PER_DEGREE - rightAscension;
  const phi = latitude * RADIANS_PER_DEGREE;
  const east = -cos(declination) * sin(hourAngle);
  const north = cos(phi) * sin(declination) - sin(phi) * cos(declination) * cos(hourAngle);
  const up = sin(phi) * sin(declination) + cos(phi) * cos(declination) * cos(hourAngle);
  return {
    azimuth: (atan2(east, north) / RADIANS_PER_DEGREE + 360) % 360,
    elevation: atan2(up, Math.hypot(east, north)) / RADIANS_PER_DEGREE,
  };
}

/** Return the unit vector to the sun on a map whose true north is `north` degrees clockwise. */
function sunDirection({ azimuth, elevation }, north) {
  const bearing = (azimuth + north) * RADIANS_PER_DEGREE;
  const height = elevation * RADIANS_PER_DEGREE;
  const level = Math.cos(height);
  return [Math.sin(bearing) * level, Math.cos(bearing) * level, Math.sin(height)];
}
