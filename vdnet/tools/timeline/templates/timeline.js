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
// Zooming and moving by wheel, drag, pinch, keys, buttons and links. The page's own script gives
// `page`: its `lanes`, how to draw its `overview`, the `facts` at a time, and perhaps `grab`.
const byId = (id) => document.getElementById(id);
const canvas = byId("lanes"), overview = byId("overview");
const SHORTEST_S = 2;
let view = [...data.span], cursor = NaN, queued = false;

function readout() {
  if (!(cursor >= view[0] && cursor <= view[1])) return `${clock(view[0])} to ${clock(view[1])}`;
  return [`${clock(cursor, 1)} (${cursor.toFixed(1)} s)`, ...page.facts(cursor)].filter(Boolean).join(" · ");
}

function draw() {
  queued = false;
  drawLanes(canvas, page.lanes, ...view, cursor);
  drawOverview(overview, ...view, page.overview);
  byId("readout").value = readout();
}

function redraw() {
  if (!queued) requestAnimationFrame(draw);
  queued = true;
}

const length = () => view[1] - view[0];
const middle = () => (view[0] + view[1]) / 2;

// Show `seconds` seconds, with `time` at `share` of the width.
function show(time, share, seconds) {
  const [first, last] = data.span;
  seconds = Math.min(Math.max(seconds, SHORTEST_S), last - first);
  const from = Math.min(Math.max(time - share * seconds, first), last - seconds);
  view = [from, from + seconds];
  redraw();
}

function shareAt(x) {
  const { left, width } = canvas.getBoundingClientRect();
  return (x - left - LEFT) / (width - LEFT - RIGHT);
}

const timeAt = (x) => view[0] + shareAt(x) * length();
const zoom = (factor) => show(middle(), 0.5, factor * length());
const move = (share) => show(middle() + share * length(), 0.5, length());

canvas.addEventListener("wheel", (event) => {
  const pixels = event.deltaMode ? 30 : 1;
  const sideways = Math.abs(event.deltaX) > Math.abs(event.deltaY);
  const whole = length() >= data.span[1] - data.span[0] - 1e-6;
  if (whole && !sideways && event.deltaY > 0 && !event.ctrlKey) return;  // Let the page scroll.
  event.preventDefault();
  if (sideways) return move((pixels * event.deltaX) / canvas.clientWidth);
  const factor = Math.exp(pixels * event.deltaY * (event.ctrlKey ? 0.01 : 0.003));
  show(timeAt(event.clientX), shareAt(event.clientX), factor * length());
}, { passive: false });

// Each finger, or the mouse, keeps hold of the moment that it came down on, unless the page takes
// the drag for itself: `grab` then gives what to do on each move, and at the end.
const pointers = new Map();
let grabbed = null;
canvas.addEventListener("pointerdown", (event) => {
  if (event.button) return;
  canvas.setPointerCapture(event.pointerId);
  cursor = timeAt(event.clientX);
  if (!pointers.size) grabbed ??= page.grab?.(cursor, event);
  if (!grabbed) pointers.set(event.pointerId, { time: cursor, x: event.clientX });
  redraw();
});
canvas.addEventListener("pointermove", (event) => {
  grabbed?.move(timeAt(event.clientX));
  if (!pointers.has(event.pointerId)) {
    cursor = timeAt(event.clientX);
    return redraw();
  }
  pointers.get(event.pointerId).x = event.clientX;
  const [one, other] = pointers.values();
  const pinched = other && Math.abs((other.time - one.time) / (shareAt(other.x) - shareAt(one.x)));
  show(one.time, shareAt(one.x), pinched || length());
});
for (const name of ["pointerup", "pointercancel", "pointerleave"]) {
  canvas.addEventListener(name, (event) => {
    pointers.delete(event.pointerId);
    grabbed?.end();
    grabbed = null;
    if (name !== "pointerup") cursor = NaN;
    redraw();
  });
}

for (const name of ["pointerdown", "pointermove"]) {
  overview.addEventListener(name, (event) => {
    const [first, last] = data.span;
    if (event.buttons) show(first + shareAt(event.clientX) * (last - first), 0.5, length());
  });
}

const actions = {
  in: () => zoom(0.5),
  out: () => zoom(2),
  minute: () => show(middle(), 0.5, 60),
  all: () => zoom(Infinity),
};
for (const [id, action] of Object.entries(actions)) byId(id).addEventListener("click", action);

// Seconds from 805, 13:25 or 1:02:03, and NaN from anything else.
function parseTime(text) {
  const [, sign, digits] = text.trim().replace(",", ".").match(/^(-?)(\d+(?::[0-5]?\d){0,2}(?:\.\d*)?)$/) ?? [];
  if (!digits) return NaN;
  const seconds = digits.split(":").reduce((sum, part) => 60 * sum + Number(part), 0);
  return sign ? -seconds : seconds;
}

byId("goto").addEventListener("keydown", ({ key, target }) => {
  target.setCustomValidity("");
  if (key !== "Enter") return;
  const time = parseTime(target.value), [first, last] = data.span;
  if (!(time >= first && time <= last)) {
    target.setCustomValidity(`Type a time from ${clock(first)} to ${clock(last)}.`);
    return target.reportValidity();
  }
  cursor = time;
  show(time, 0.5, length() > 120 ? 60 : length());
  target.value = "";
  canvas.focus({ preventScroll: true });
});

const keys = {
  "+": actions.in, "=": actions.in, "-": actions.out, Home: actions.all, g: () => byId("goto").focus(),
  ArrowLeft: () => move(-0.25), ArrowRight: () => move(0.25),
};
document.addEventListener("keydown", (event) => {
  const command = (event.ctrlKey || event.metaKey) && !event.getModifierState("AltGraph");
  const key = event.key.length === 1 ? event.key.toLowerCase() : event.key;
  const action = keys[command ? `Ctrl+${event.shiftKey ? "Shift+" : ""}${key}` : key];
  if (!action || (event.altKey && key.length > 1) || (event.target.matches("input") && key !== "s")) return;
  event.preventDefault();
  // A letter that is held down must not pass minutes as looked at, or decide what was never seen.
  if (!(event.repeat && !command && /^[a-z]$/.test(key))) action();
});

for (const link of document.querySelectorAll("[data-from]")) {
  link.addEventListener("click", () => {
    const from = Number(link.dataset.from), to = Number(link.dataset.to);
    show((from + to) / 2, 0.5, 1.1 * (to - from) + 20);
    byId("timeline").scrollIntoView({ block: "nearest" });
  });
}

window.addEventListener("resize", redraw);
