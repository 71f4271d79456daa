// Which part of the venue is on the screen. Points are [x, y]: metres with y up, pixels with y down.

const SCALES = [0.01, 2000]; // Pixels a metre.
const FILL = 0.9; // Of the screen, by what is fitted.

const limited = (scale) => Math.min(Math.max(scale, SCALES[0]), SCALES[1]);

export class Camera {
  centre = [0, 0];
  scale = 30;
  width = 1;
  height = 1;

  toScreen([x, y]) {
    const [cx, cy] = this.centre;
    return [this.width / 2 + (x - cx) * this.scale, this.height / 2 - (y - cy) * this.scale];
  }

  toWorld([left, top]) {
    const [cx, cy] = this.centre;
    return [cx + (left - this.width / 2) / this.scale, cy - (top - this.height / 2) / this.scale];
  }

  get middle() {
    return [this.width / 2, this.height / 2];
  }

  pan([right, down]) {
    this.centre = [this.centre[0] - right / this.scale, this.centre[1] + down / this.scale];
  }

  /** What is under the pixel `at` stays there. */
  zoom(factor, at) {
    const anchor = this.toWorld(at);
    this.scale = limited(this.scale * factor);
    const moved = this.toScreen(anchor);
    this.pan([at[0] - moved[0], at[1] - moved[1]]);
  }

  /** Above the lowest `coveredPx` of the screen. */
  fit(points, coveredPx) {
    const [x, y] = [0, 1].map((axis) => extent(points.map((point) => point[axis])));
    this.scale = limited(FILL * Math.min(this.width / x.size, (this.height - coveredPx) / y.size));
    this.centre = [x.middle, y.middle - coveredPx / 2 / this.scale];
  }

  /** The shortest of 1, 2 or 5 times a power of ten metres that spans this many pixels. */
  roundLength(pixels) {
    const least = pixels / this.scale;
    const power = 10 ** Math.floor(Math.log10(least));
    return [1, 2, 5, 10].map((m) => m * power).find((length) => length >= least) ?? least;
  }

  /** The item closest to the pixel `at`, if it is within a finger's reach. */
  pick(items, pointOf, at, reachPx = 24) {
    let best = null;
    for (const item of items) {
      const away = distance(this.toScreen(pointOf(item)), at);
      if (away <= reachPx) [best, reachPx] = [item, away];
    }
    return best;
  }
}

export const distance = (a, b) => Math.hypot(a[0] - b[0], a[1] - b[1]);

function extent(values) {
  if (!values.length) return { middle: 8, size: 20 };
  const low = values.reduce((a, b) => Math.min(a, b));
  const high = values.reduce((a, b) => Math.max(a, b));
  return { middle: (low + high) / 2, size: Math.max(high - low, 6) };
}
