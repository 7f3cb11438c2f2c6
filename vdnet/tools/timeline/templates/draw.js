// Draws the timeline. A frame costs the same at any zoom: each pixel column reads a few entries
// of a pyramid of minima and maxima.
const data = JSON.parse(document.getElementById("data").textContent);
const style = getComputedStyle(document.documentElement);
const colour = (name) => style.getPropertyValue(`--${name}`);
const LEFT = 52, RIGHT = 6, TITLE = 20, AXIS = 22;

class Trace {
  constructor({ start, fs, values }) {
    const text = atob(values), bytes = new Uint8Array(text.length);
    for (let i = 0; i < text.length; i++) bytes[i] = text.charCodeAt(i);
    Object.assign(this, { start, fs, samples: new Float32Array(bytes.buffer) });
    const low = this.samples.map((v) => (Number.isNaN(v) ? Infinity : v));
    const high = this.samples.map((v) => (Number.isNaN(v) ? -Infinity : v));
    const halve = (row, pick) => new Float32Array(Math.ceil(row.length / 2))
      .map((_, i) => pick(row[2 * i], row[Math.min(2 * i + 1, row.length - 1)]));
    this.levels = [[low, high]];
    while (this.levels.at(-1)[0].length > 512) {
      const [lows, highs] = this.levels.at(-1);
      this.levels.push([halve(lows, Math.min), halve(highs, Math.max)]);
    }
  }

  at(time) {
    return this.samples[Math.round((time - this.start) * this.fs)] ?? NaN;
  }

  // The [time, low, high] of each sample in view, or of each pixel column if those are fewer.
  points(from, to, columns) {
    const first = (from - this.start) * this.fs, each = ((to - from) * this.fs) / columns;
    const points = [];
    if (each < 1) {
      for (let i = Math.floor(first); i <= first + each * columns + 1; i++) {
        const value = this.samples[i] ?? NaN;
        points.push([this.start + i / this.fs, value, value]);
      }
      return points;
    }
    const level = Math.max(0, Math.min(Math.floor(Math.log2(each)) - 2, this.levels.length - 1));
    const [lows, highs] = this.levels[level], size = 2 ** level;
    for (let column = 0; column < columns; column++) {
      let low = Infinity, high = -Infinity;
      const edge = (k) => Math.max(0, Math.min(Math.ceil((first + k * each) / size), lows.length));
      for (let i = edge(column), end = edge(column + 1); i < end; i++) {
        low = Math.min(low, lows[i]);
        high = Math.max(high, highs[i]);
      }
      points.push([from + ((column + 0.5) * (to - from)) / columns, low, high]);
    }
    return points;
  }
}

// A lane has a title, a height, a trace and its ink. Its axis takes in `covers` and stays within
// `limits`. `under` and `over` draw what the page adds, and `strip` is the room that marks need.
const lane = (source, rest) => source && { ...source, trace: new Trace(source), ink: "ink", ...rest };

const impedanceLane = (rest) => lane(data.impedance, { height: 140, ...rest });

// Never magnified beyond a usual breath, so that the noise of an apnoea stays small.
const waveformLane = (rest) => lane(data.waveform, {
  height: 100, strip: 10, covers: [-0.5, 0.7].map((share) => share * data.waveform?.breath), ...rest,
});

function clock(time, decimals = 0) {
  const size = Number(Math.abs(time).toFixed(decimals));
  const seconds = (size % 60).toFixed(decimals).padStart(decimals ? decimals + 3 : 2, "0");
  return `${time < 0 && size ? "-" : ""}${Math.floor(size / 60)}:${seconds}`;
}

const within = (spans, time) => spans.some(([from, to]) => time >= from && time < to);

function firstAfter(times, time) {
  let low = 0, high = times.length;
  while (low < high) {
    const middle = (low + high) >> 1;
    if (times[middle] < time) low = middle + 1; else high = middle;
  }
  return low;
}

function multiples(low, high, step) {
  const first = Math.ceil(low / step), count = Math.floor(high / step) - first + 1;
  return Array.from({ length: count }, (_, i) => Number(((first + i) * step).toPrecision(12)));
}

function ticks(low, high, most) {
  const power = 10 ** Math.floor(Math.log10((high - low) / most));
  const factor = [1, 2, 5, 10].find((each) => (high - low) / (each * power) <= most);
  return multiples(low, high, factor * power);
}

function clockTicks(from, to, most) {
  const steps = [1, 2, 5, 10, 15, 30, 60, 120, 300, 600, 900, 1800, 3600, 7200, 21600];
  return multiples(from, to, steps.find((step) => (to - from) / step <= most) ?? 86400);
}

class Sheet {
  // `paper` is the width to draw at for print, where the screen's layout says nothing.
  constructor(canvas, height, from, to, paper) {
    const ratio = paper ? 2 : window.devicePixelRatio || 1, width = paper ?? canvas.clientWidth;
    const size = [Math.round(width * ratio), Math.round(height * ratio)];
    if (!paper) canvas.style.height = `${height}px`;
    if (canvas.width !== size[0] || canvas.height !== size[1]) [canvas.width, canvas.height] = size;
    const pen = canvas.getContext("2d");
    pen.setTransform(ratio, 0, 0, ratio, 0, 0);
    pen.clearRect(0, 0, width, height);
    pen.font = "12px system-ui, sans-serif";
    pen.textBaseline = "middle";
    pen.lineJoin = "bevel";
    Object.assign(this, { pen, from, to, width: Math.max(width - LEFT - RIGHT, 1) });
  }

  x(time) {
    return LEFT + ((time - this.from) / (this.to - this.from)) * this.width;
  }

  box(ink, x, y, width, height) {
    this.pen.fillStyle = colour(ink);
    this.pen.fillRect(x, y, width, height);
  }

  text(words, x, y, align, ink = "faint") {
    Object.assign(this.pen, { textAlign: align, fillStyle: colour(ink) });
    this.pen.fillText(words, x, y);
  }

  // However short, a span is wide enough to be seen. With no `ink`, each names its own.
  spans(spans, ink, top, height) {
    for (const [from, to, kind] of spans) {
      if (to < this.from || from > this.to) continue;
      const left = this.x(Math.max(from, this.from)), right = this.x(Math.min(to, this.to));
      this.box(ink ?? kind, left, top, Math.max(right - left, 2), height);
    }
  }

  // At most one mark for each pixel.
  marks(times, ink, top, height) {
    this.pen.fillStyle = colour(ink);
    const pixel = (this.to - this.from) / this.width;
    for (let i = firstAfter(times, this.from); times[i] <= this.to; i = firstAfter(times, times[i] + pixel)) {
      this.pen.fillRect(this.x(times[i]) - 1, top, 2, height);
    }
  }

  curve(points, y, ink, width) {
    const { pen } = this;
    Object.assign(pen, { strokeStyle: colour(ink), fillStyle: colour(ink), lineWidth: width });
    pen.beginPath();
    const columns = points.some(([, low, high]) => low < high);
    let last = null;
    for (const [time, low, high] of points) {
      const known = low <= high;
      if (known && columns) {  // Bars that reach their neighbour are far quicker than a zigzag.
        const top = y(Math.max(high, last?.[0] ?? high)), bottom = y(Math.min(low, last?.[1] ?? low));
        pen.fillRect(this.x(time) - 0.5, top - width / 2, 1, bottom - top + width);
      } else if (known) {
        pen[last ? "lineTo" : "moveTo"](this.x(time), y(low));
      }
      last = known ? [low, high] : null;
    }
    pen.stroke();
  }

  lane(lane, top) {
    const { pen, width } = this, { height, strip = 0 } = lane;
    const points = lane.trace.points(this.from, this.to, Math.round(width));
    let [low, high] = lane.covers ?? [Infinity, -Infinity];
    for (const [, least, most] of points) {
      if (least <= most) [low, high] = [Math.min(low, least), Math.max(high, most)];
    }
    const empty = !(low <= high);
    if (lane.limits && !empty) [low, high] = [low, high].map((v) => Math.min(Math.max(v, lane.limits[0]), lane.limits[1]));
    if (!(low < high)) [low, high] = empty ? [0, 1] : [low - 1, high + 1];
    const y = (value) => top + height - 5 - ((value - low) / (high - low)) * (height - strip - 10);
    this.text(lane.title, LEFT, top - TITLE / 2 + 2, "left", "ink");
    for (const tick of empty ? [] : ticks(low, high, 4)) this.text(tick, LEFT - 5, y(tick), "right");
    pen.save();
    pen.beginPath();
    pen.rect(LEFT, top, width, height);
    pen.clip();
    if (lane.band) this.box("guideline", LEFT, y(lane.band[1]), width, y(lane.band[0]) - y(lane.band[1]));
    lane.under?.(this, top, height);
    this.curve(points, y, lane.ink, lane.width ?? 1);
    lane.over?.(this, top, height);
    pen.restore();
    Object.assign(pen, { strokeStyle: colour("rule"), lineWidth: 1 });
    pen.strokeRect(LEFT + 0.5, top + 0.5, width, height);
  }
}

function drawLanes(canvas, lanes, from, to, cursor, paper) {
  const bottom = lanes.reduce((sum, { height }) => sum + TITLE + height, 0);
  const sheet = new Sheet(canvas, bottom + AXIS, from, to, paper);
  let top = 0;
  for (const lane of lanes) {
    sheet.lane(lane, top + TITLE);
    top += TITLE + lane.height;
  }
  const room = 30 + 9 * clock(to).length;
  for (const tick of clockTicks(from, to, Math.max(2, sheet.width / room))) {
    sheet.box("faint", sheet.x(tick), bottom, 1, 4);
    if (sheet.x(tick) < LEFT + sheet.width - 14) sheet.text(clock(tick), sheet.x(tick), bottom + 13, "center");
  }
  sheet.text("min:s", 0, bottom + 13, "left");
  if (cursor >= from && cursor <= to) sheet.box("faint", sheet.x(cursor), TITLE, 1, bottom - TITLE);
}

function drawOverview(canvas, from, to, events) {
  const sheet = new Sheet(canvas, 36, ...data.span);
  sheet.text("All", LEFT - 5, 18, "right");
  sheet.box("rule", LEFT, 18, sheet.width, 1);
  events(sheet, 4, 28);
  Object.assign(sheet.pen, { strokeStyle: colour("ink"), lineWidth: 2 });
  sheet.pen.strokeRect(sheet.x(from), 1, Math.max(sheet.x(to) - sheet.x(from), 2), 34);
}
