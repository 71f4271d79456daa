// Drawing on the canvas, in pixels and in the style sheet's colours.

export const LONGEST_LABEL = 24;

export class Pen {
  #colours = new Map();

  constructor(canvas, camera) {
    this.context = canvas.getContext("2d");
    this.camera = camera;
    this.font = getComputedStyle(canvas).fontFamily;
  }

  forgetColours() {
    this.#colours.clear();
  }

  colour(name) {
    if (!this.#colours.has(name)) {
      this.#colours.set(name, getComputedStyle(document.body).getPropertyValue(`--${name}`));
    }
    return this.#colours.get(name);
  }

  /** Fills and strokes the path that `trace` lays. */
  shape(trace, { fill, stroke, width = 1, alpha = 1, dash = [], cap = "round" }) {
    const { context } = this;
    context.beginPath();
    trace(context);
    context.globalAlpha = alpha;
    if (fill) {
      context.fillStyle = this.colour(fill);
      context.fill();
    }
    if (stroke) {
      Object.assign(context, { strokeStyle: this.colour(stroke), lineWidth: width });
      Object.assign(context, { lineJoin: "round", lineCap: cap });
      context.setLineDash(dash);
      context.stroke();
    }
  }

  line(points, style) {
    this.shape((path) => points.forEach((point) => path.lineTo(...point)), style);
  }

  disc(at, radius, style) {
    this.shape((path) => path.arc(...at, radius, 0, 2 * Math.PI), style);
  }

  text(text, at, { fill = "text", size = 12, align = "center", halo = true } = {}) {
    const { context } = this;
    const letters = [...text];
    if (letters.length > LONGEST_LABEL) text = `${letters.slice(0, LONGEST_LABEL - 1).join("")}…`;
    context.font = `600 ${size}px ${this.font}`;
    Object.assign(context, { textAlign: align, textBaseline: "middle", globalAlpha: 1 });
    if (halo) {
      Object.assign(context, { strokeStyle: this.colour("ground"), lineWidth: 4 });
      context.setLineDash([]);
      context.strokeText(text, ...at);
    }
    context.fillStyle = this.colour(fill);
    context.fillText(text, ...at);
  }
}
