// A fix's horizontal uncertainty.

const SIGMAS_95 = Math.sqrt(-2 * Math.log(0.05)); // A 2-D Gaussian lies within this 95% of the time.

/** Semi-axes in metres, and the major one's angle from x towards y in radians. */
export function ellipse95({ sigma_x, sigma_y, rho_xy }) {
  const [xx, yy, xy] = [sigma_x ** 2, sigma_y ** 2, rho_xy * sigma_x * sigma_y];
  const [mean, spread] = [(xx + yy) / 2, Math.hypot((xx - yy) / 2, xy)];
  return {
    major: SIGMAS_95 * Math.sqrt(mean + spread),
    minor: SIGMAS_95 * Math.sqrt(Math.max(mean - spread, 0)),
    angle: Math.atan2(2 * xy, xx - yy) / 2,
  };
}
