// The canvas: lanes, steals and utilisation on one time axis. Lengths are CSS pixels unless they say otherwise.

const GUTTER = 104;
const AXIS = 24;
const VIEW_MIN_NS = 1000;
/** More arrows than this hide the lanes, so near neighbours are drawn as one. */
const ARROWS_MAX = 300;

/** Each kind of mark: its colour, and its outline around its centre. */
const MARKS = {
  starving: { label: "asked for work", colour: "--build-1", points: [[0, -3.5], [3.5, 3], [-3.5, 3]] },
  refused: { label: "refused", colour: "--muted", points: [[-3, -3], [3, 3], [0, 0], [3, -3], [-3, 3]], open: true },
  rerouted: { label: "re-routed", colour: "--scan-2", points: [[0, -4], [3.5, 0], [0, 4], [-3.5, 0]] },
  decided: { label: "a policy decided", colour: "--tables", points: [[-3.5, -3], [3.5, -3], [0, 3.5]] },
  ended: { label: "operator ended", colour: "--muted", points: [[-2.5, -2.5], [2.5, -2.5], [2.5, 2.5], [-2.5, 2.5]] },
};

/** A canvas, cleared and sized for the screen's density, with the page's colours and symbols. */
class Pen {
  constructor(canvas, width, height) {
    this.ratio = window.devicePixelRatio || 1;
    [canvas.width, canvas.height] = [Math.round(width * this.ratio), Math.round(height * this.ratio)];
    canvas.style.height = `${height}px`;
    this.context = canvas.getContext("2d");
    this.context.scale(this.ratio, this.ratio);
    this.style = getComputedStyle(document.documentElement);
    this.values = {};
  }

  value(name) {
    return (this.values[name] ??= this.style.getPropertyValue(name).trim());
  }

  /** A colour as one word of an ImageData. */
  pixel(name, alpha) {
    const rgb = parseInt(this.value(name).slice(1), 16);
    return new Uint32Array(Uint8Array.of(rgb >> 16, rgb >> 8, rgb, alpha).buffer)[0];
  }

  path(points) {
    this.context.beginPath();
    for (const [x, y] of points) this.context.lineTo(x, y);
  }

  line(points, colour, width = 1) {
    this.path(points);
    Object.assign(this.context, { strokeStyle: this.value(colour), lineWidth: width, lineJoin: "round" }).stroke();
  }

  shape(points, colour) {
    this.path(points);
    Object.assign(this.context, { fillStyle: this.value(colour) }).fill();
  }

  text(text, x, y, { colour = "--muted", size = 11, weight = 400, align = "left", room } = {}) {
    const font = `${weight} ${size}px ${this.value("--sans")}`;
    Object.assign(this.context, { font, fillStyle: this.value(colour), textAlign: align, textBaseline: "middle" });
    this.context.fillText(text, x, y, room);
  }

  /** Idle time is hatched, so that it cannot be taken for a pale operator. */
  idle(x, y, width, height) {
    if (!this.hatch) {
      const tile = Object.assign(document.createElement("canvas"), { width: 6, height: 6 }).getContext("2d");
      Object.assign(tile, { fillStyle: this.value("--idle") }).fillRect(0, 0, 6, 6);
      tile.fillStyle = this.value("--hatch");
      for (let step = 0; step < 6; step++) tile.fillRect(step, 5 - step, 1, 1);
      this.hatch = this.context.createPattern(tile.canvas, "repeat");
    }
    Object.assign(this.context, { fillStyle: this.hatch }).fillRect(x, y, width, height);
  }

  mark(kind, x, y) {
    const { colour, points, open } = MARKS[kind];
    this[open ? "line" : "shape"](points.map(([dx, dy]) => [x + dx, y + dy]), colour);
  }

  /** One that shipped tables is heavier and has a box for a tail: colour alone would not tell everyone. */
  arrow([x0, y0], [x1, y1], shipped) {
    const length = Math.hypot(x1 - x0, y1 - y0) || 1;
    const [dx, dy] = [(x1 - x0) / length, (y1 - y0) / length];
    const [colour, width, size] = shipped ? ["--tables", 2, 4.5] : ["--ink", 1, 3];
    const [x, y] = [x1 - 2 * size * dx, y1 - 2 * size * dy];
    const head = [[x1, y1], [x - size * dy, y + size * dx], [x + size * dy, y - size * dx]];
    this.line([[x0, y0], [x, y], head[1], head[0], head[2], [x, y]], "--card", width + 1);
    this.line([[x0, y0], [x, y]], colour, width);
    this.shape(head, colour);
    if (shipped) this.context.fillRect(x0 - 3.5, y0 - 3.5, 7, 7);
  }
}

/**
 * Paints a lane into `height` rows of pixels. Where several spans share a column they are stacked by their shares of
 * it, so that short activations and short waits keep their true area at any zoom.
 */
function paintLane(lane, from, to, pixels, width, height, colours) {
  const scale = width / (to - from);
  const shares = new Float64Array(colours.length);
  let column = 0;
  const flush = () => {
    // A thin lane has too few rows to round shares to, so its columns round at different points.
    const rounding = height < 12 ? 0.1 + 0.8 * ((column * 0.618) % 1) : 0.5;
    for (let op = 0, row = 0, total = 0; op < shares.length; op++) {
      total += shares[op];
      const top = Math.min(height, Math.floor(total * height + rounding));
      for (; row < top; row++) pixels[(height - 1 - row) * width + column] = colours[op];
    }
    shares.fill(0);
  };
  const seams = [];
  for (let index = lane.indexAt(from); lane.spans[index]?.start_ns < to; index++) {
    const { op, start_ns: start, ns } = lane.spans[index];
    const [left, right] = [Math.max(0, (start - from) * scale), Math.min(width, (start + ns - from) * scale)];
    for (let x = Math.floor(left); x < right; x++) {
      if (x !== column) flush();
      column = x;
      shares[op] += Math.min(right, x + 1) - Math.max(left, x);
    }
    if (right - left > 16 && lane.spans[index + 1]?.op === op && right < width) seams.push(Math.floor(right));
  }
  flush();
  // Without a seam, long activations of one operator would read as one.
  for (const x of seams) for (let row = 0; row < height; row++) pixels[row * width + x] = 0;
}

/** One query's picture, and the interval of it that is in view. */
class Timeline {
  constructor(canvas, model) {
    Object.assign(this, { canvas, model, from: 0, to: model.end, highlighted: null, selected: null });
    const lanes = sum(model.nodes, (node) => node.lanes.length);
    const roomy = model.nodes.length <= 4;
    this.pitch = clamp(Math.floor(232 / lanes), 4, 72);
    this.chartHeight = clamp(Math.floor(160 / model.nodes.length), 18, 64);
    this.endsY = AXIS + 10;
    let y = this.endsY + 14;
    this.groups = model.nodes.map((node) => {
      const [top, height] = [y, node.lanes.length * this.pitch];
      y += height + (roomy ? 24 : 14);
      const marks = node.events.filter((event) => event.kind in MARKS);
      return { node, marks, top, height, middle: top + height / 2, marksY: top + height + 6 };
    });
    this.chartsY = y + 12;
    y += 32;
    for (const group of this.groups) {
      group.chartTop = y;
      y += this.chartHeight + (roomy ? 10 : 5);
    }
    this.height = y + AXIS;
  }

  x(time) {
    return GUTTER + ((time - this.from) / (this.to - this.from)) * this.width;
  }

  time(x) {
    return this.from + ((x - GUTTER) / this.width) * (this.to - this.from);
  }

  view(from, length) {
    length = clamp(length, VIEW_MIN_NS, this.model.end);
    this.from = clamp(from, 0, this.model.end - length);
    this.to = this.from + length;
    this.redraw();
  }

  zoom(factor, around = (this.from + this.to) / 2) {
    const length = this.to - this.from;
    const next = clamp(length * factor, VIEW_MIN_NS, this.model.end);
    this.view(around - ((around - this.from) * next) / length, next);
  }

  pan(pixels) {
    this.view(this.time(GUTTER + pixels), this.to - this.from);
  }

  reset() {
    this.selected = null;
    this.view(0, this.model.end);
  }

  /** Shows a steal with the wait before it and the work after it. */
  select(steal) {
    const length = Math.max(4 * ((steal.arrived ?? steal.at) - steal.at), 2 * steal.moved.benefit_ns, 2e6);
    this.selected = steal;
    this.view(steal.at - length / 3, length);
  }

  /** Draws once in a frame, however many inputs come in it. */
  redraw() {
    this.frame ||= requestAnimationFrame(() => this.draw());
  }

  draw() {
    this.frame = 0;
    this.width = Math.max(this.canvas.clientWidth - GUTTER, 50);
    this.targets = [];
    const pen = new Pen(this.canvas, GUTTER + this.width, this.height);
    this.drawAxes(pen);
    this.drawLabels(pen);
    this.drawLanes(pen);
    pen.context.beginPath();
    pen.context.rect(GUTTER, 0, this.width, this.height);
    pen.context.clip();
    this.drawMarks(pen, null, this.model.ends, this.endsY);
    for (const group of this.groups) {
      this.drawMarks(pen, group.node, group.marks, group.marksY);
      this.drawChart(pen, group);
    }
    this.drawSteals(pen);
  }

  drawAxes(pen) {
    const least = ((this.to - this.from) * 100) / this.width;
    const step = [1, 2, 5, 10].map((n) => n * 10 ** Math.floor(Math.log10(least))).find((n) => n >= least);
    const [unit, name] = step >= 1e8 ? [1e9, "s"] : [1e6, "ms"];
    const decimals = Math.max(0, Math.ceil(-Math.log10(step / unit) - 1e-9));
    for (let tick = Math.ceil(this.from / step); tick * step <= this.to; tick++) {
      const x = Math.round(this.x(tick * step)) + 0.5;
      pen.line([[x, AXIS - 4], [x, this.height - AXIS]], "--line");
      if (x > GUTTER + this.width - 30) continue;
      const label = `${((tick * step) / unit).toFixed(decimals)} ${name}`;
      for (const y of [10, this.height - 12]) pen.text(label, x, y, { align: "center" });
    }
  }

  drawLabels(pen) {
    const name = { colour: "--ink", size: 12, weight: 500, room: GUTTER - 26 };
    pen.text("coordinator", 0, this.endsY);
    pen.text("Utilisation", 0, this.chartsY, { colour: "--ink", size: 14, weight: 600 });
    for (const { node, top, middle, chartTop } of this.groups) {
      pen.text(cut(node.name, 14), 0, middle, name);
      if (this.pitch >= 12 && node.lanes.length > 1) {
        node.lanes.forEach((_, n) => pen.text(n + 1, GUTTER - 8, top + (n + 0.5) * this.pitch, { align: "right" }));
      }
      const [y, busy] = [chartTop + this.chartHeight / 2, format.percent(utilisation(node, this.from, this.to))];
      const tall = this.chartHeight >= 32;
      pen.text(cut(node.name, 14), 0, tall ? y - 7 : y, tall ? name : { ...name, room: GUTTER - 44 });
      if (tall) pen.text(`${busy} busy`, 0, y + 8);
      else pen.text(busy, GUTTER - 8, y, { align: "right" });
    }
  }

  /** Spans go straight into pixels: a call to the canvas for each would be too slow for a long trace. */
  drawLanes(pen) {
    const device = (length) => Math.round(length * pen.ratio);
    const height = this.pitch - (this.pitch >= 12 ? 2 : 1);
    const [width, rows] = [device(this.width), device(height)];
    const alpha = (operator) => (this.isDimmed(operator) ? 40 : 255);
    const colours = this.model.operators.map((operator) => pen.pixel(operator.colour, alpha(operator)));
    const image = new ImageData(width, device(this.chartsY));
    const pixels = new Uint32Array(image.data.buffer);
    for (const { node, top } of this.groups) {
      node.lanes.forEach((lane, worker) => {
        const y = top + worker * this.pitch;
        pen.idle(GUTTER, y, this.width, height);
        paintLane(lane, this.from, this.to, pixels.subarray(device(y) * width), width, rows, colours);
      });
    }
    // By way of another canvas, because putImageData would wipe out the hatching under the gaps.
    this.layer = Object.assign(this.layer ?? document.createElement("canvas"), { width, height: image.height });
    this.layer.getContext("2d").putImageData(image, 0, 0);
    pen.context.drawImage(this.layer, device(GUTTER) / pen.ratio, 0, width / pen.ratio, image.height / pen.ratio);
  }

  isDimmed(operator) {
    return this.highlighted !== null && operator !== this.highlighted;
  }

  drawMarks(pen, node, events, y) {
    const last = {};
    for (let index = firstWhere(events, (event) => event.at >= this.from); events[index]?.at <= this.to; index++) {
      const event = events[index];
      const x = this.x(event.at);
      if (!(event.kind in MARKS) || x - last[event.kind] < 7) continue;
      last[event.kind] = x;
      pen.mark(event.kind, x, y);
      this.targets.push({ tail: [x, y], head: [x, y], lines: () => describe.event(this.model, node, event) });
    }
  }

  drawChart(pen, { node, chartTop }) {
    const [bottom, step] = [chartTop + this.chartHeight, 3];
    const points = [];
    for (let x = GUTTER; x < GUTTER + this.width + step; x += step) {
      const [from, to] = [this.time(x - step / 2), this.time(x + step / 2)];
      points.push([x, bottom - utilisation(node, from, to) * this.chartHeight]);
    }
    const area = [[GUTTER, bottom], ...points, [points.at(-1)[0], bottom]];
    pen.idle(GUTTER, chartTop, this.width, this.chartHeight);
    pen.shape(area, "--card");
    pen.context.globalAlpha = 0.22;
    pen.shape(area, "--accent");
    pen.context.globalAlpha = 1;
    pen.line(points, "--accent", 1.25);
  }

  drawSteals(pen) {
    const inView = ({ at, arrived = at }) => Math.max(at, arrived) >= this.from && at <= this.to;
    let steals = this.model.steals.filter((steal) => inView(steal) && !this.isDimmed(steal.operator));
    const all = steals.length;
    for (let cell = 2; steals.length > ARROWS_MAX && cell < 2 * this.width; cell *= 1.5) {
      const key = ({ at, to, shipped }) => (Math.floor(this.x(at) / cell) * this.groups.length + to.id) * 2 + shipped;
      steals = [...new Map(steals.map((steal) => [key(steal), steal])).values()];
    }
    if (steals.length < all) {
      const note = `${steals.length} of ${all} steals are drawn; zoom in for the rest`;
      pen.text(note, GUTTER + this.width, this.chartsY, { align: "right" });
    }
    // Those that shipped tables go on top, and the selected one on top of them.
    steals = steals.filter((steal) => steal !== this.selected).sort((a, b) => a.shipped - b.shipped);
    for (const steal of this.selected ? [...steals, this.selected] : steals) {
      const tail = [this.x(steal.at), this.groups[steal.from.id].middle];
      const head = [this.x(steal.arrived ?? steal.at), this.groups[steal.to.id].middle];
      pen.context.globalAlpha = this.selected && steal !== this.selected ? 0.4 : 1;
      pen.arrow(tail, head, steal.shipped);
      this.targets.push({ tail, head, lines: () => describe.steal(steal) });
    }
  }

  /** The lines of a tooltip for a point, if anything is there. */
  describeAt(x, y) {
    if (x < GUTTER) return null;
    let [nearest, reach] = [null, 5];
    for (const { tail: [x0, y0], head: [x1, y1], lines } of this.targets) {
      const [dx, dy] = [x1 - x0, y1 - y0];
      const along = clamp(((x - x0) * dx + (y - y0) * dy) / (dx * dx + dy * dy || 1), 0, 1);
      const distance = Math.hypot(x0 + along * dx - x, y0 + along * dy - y);
      if (distance <= reach) [nearest, reach] = [lines, distance];
    }
    if (nearest) return nearest();
    for (const { node, top, height, chartTop } of this.groups) {
      if (y >= top && y < top + height) {
        return describe.lane(this.model, node, Math.floor((y - top) / this.pitch), this.time(x));
      }
      if (y >= chartTop && y < chartTop + this.chartHeight) {
        const busy = format.percent(utilisation(node, this.time(x - 1.5), this.time(x + 1.5)));
        return [`${node.name} was ${busy} busy`, `At ${format.moment(this.time(x))}`];
      }
    }
    return null;
  }
}

