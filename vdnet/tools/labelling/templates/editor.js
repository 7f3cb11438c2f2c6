// The editor's lanes, and what its pointer, keys and buttons do. A script after this one gives
// `labels`, and calls `begin` with what its own way of working adds.
const GRIP_PX = 6, NUDGE_S = 0.05, FIRST_VIEW_S = 60, LANE_HEIGHTS = [64, 220];
// `preview` is the state during a drag. `chosen` is {peak} or {stretch: a time inside it}.
let preview = null, chosen = null, tool = null, places = [], visited = -Infinity;
const mode = {
  places: placesToLook,  // From a state, each [time, why] to step through.
  unchecked: () => [],  // The stretches that nobody has looked at.
  status: () => [],  // Words for the status line.
  refresh() {},
};
const shown = () => preview ?? labels.state;
const chosenBreath = () => labels.state.breaths.find(([, peak]) => peak === chosen?.peak);
const chosenStretch = () => labels.state.unscored.find((span) => within([span], chosen?.stretch));
const count = (n, noun, many = `${noun}s`) => `${n} ${n === 1 ? noun : many}`;

function shade(sheet, top, height) {
  sheet.spans(mode.unchecked(), "unchecked", top, height);
  sheet.spans(shown().unscored, "uncertain", top, height);
  sheet.spans(data.unusable, "unusable", top, height);
}

function under(sheet, top, height) {
  const { breaths } = shown();
  shade(sheet, top, height);
  if (chosenStretch()) for (const y of [top, top + height - 3]) sheet.spans([chosenStretch()], "chosen", y, 3);
  if (length() < 600) sheet.spans(breaths.filter(([onset]) => onset !== null), "inspiration", top, height);
  sheet.marks(breaths.map(([, peak]) => peak), "breath", top + 12, length() < 600 ? height : 8);
  if (chosen?.peak !== undefined) sheet.box("chosen", sheet.x(chosen.peak) - 2, top + 12, 5, height);
}

const co2 = lane(data.co2, {
  title: `CO2 (${data.co2?.unit}), moved earlier by its delay, and the capnogram's breaths`,
  strip: 10, ink: "co2", under,
  over: (sheet, top) => sheet.marks(data.co2Breaths.map((time) => time - shown().delay), "co2", top + 1, 9),
});
const page = {
  lanes: [
    impedanceLane({
      title: `Impedance (${data.impedance?.unit})`, strip: 10, under,
      over: (sheet, top) => sheet.spans(places.map(([time]) => [time - 0.3, time + 0.3]), "empty", top + 1, 9),
    }),
    lane(data.lowpass, { title: `Impedance below ${data.lowpass?.cutoff} Hz`, strip: 10, under }),
    waveformLane({
      title: "Ventilation waveform and the detector's breaths", under,
      over: (sheet, top) => sheet.marks(data.detected, "detector", top + 1, 9),
    }),
    co2,
    lane(data.flowLog, {
      title: `The flow log's breaths (${data.flowLog?.unit})`, strip: 10, ink: "co2", under,
      over: (sheet, top) => sheet.marks(data.flowLog.peaks, "co2", top + 1, 9),
    }),
  ].filter(Boolean),
  overview(sheet, top, height) {
    shade(sheet, top, height);
    sheet.marks(places.map(([time]) => time), "empty", top, 12);
    sheet.marks(shown().breaths.map(([, peak]) => peak), "breath", top + 16, 12);
  },
  facts: (time) => [
    within(mode.unchecked(), time) && "not looked at",
    within(shown().unscored, time) && "unscored",
    within(data.unusable, time) && "unusable",
  ],
  grab,
};

// Share the window's height among the lanes, so that every signal and the legend are in view.
function fitLanes() {
  const taken = canvas.getBoundingClientRect().top + scrollY + AXIS + document.querySelector(".legend").offsetHeight + 10;
  const height = Math.floor((innerHeight - taken) / page.lanes.length) - TITLE;
  for (const each of page.lanes) each.height = Math.min(Math.max(height, LANE_HEIGHTS[0]), LANE_HEIGHTS[1]);
}

function say(words, wrong = false) {
  Object.assign(byId("message"), { textContent: words, className: wrong ? "wrong" : "" });
}

function refresh() {
  const { state } = labels, [source] = state.origin.match(/^(capnogram|flow log|detector)/) ?? [];
  places = mode.places(state);
  if (!chosenBreath() && !chosenStretch()) chosen = null;
  if (co2) co2.trace.start = data.co2.start - state.delay;
  byId("status").textContent = [
    count(state.breaths.filter(([, peak]) => inSpan(peak)).length, "breath"),
    count(state.unscored.length, "unscored stretch", "unscored stretches"),
    data.detected && !data.comparison && `${count(places.length, "place")} to look at`,
    source && `started from the ${source}`,
    ...mode.status(),
  ].filter(Boolean).join(" · ");
  byId("biased").hidden = source !== "detector";
  if (document.activeElement !== byId("delay")) byId("delay").value = state.delay;
  byId("undo").disabled = !labels.past.length;
  byId("redo").disabled = !labels.future.length;
  byId("remove").disabled = !chosen;
  for (const id of ["add", "mark"]) byId(id).setAttribute("aria-pressed", tool === id);
  mode.refresh();
  fitLanes();
  redraw();
}

const isNearAnotherBreath = (time, except) =>
  labels.state.breaths.some((b) => b !== except && Math.abs(b[1] - time) < MIN_SPACING_S);

function add(time) {
  if (!inSpan(time)) return say("Point at the timeline first.", true);
  if (isNearAnotherBreath(time)) return say("There is a breath here already.", true);
  chosen = { peak: ms(time) };
  say(`Added a breath at ${clock(time, 1)}.${within(shown().unscored, time) ? " It lies in an unscored stretch." : ""}`);
  labels.set(withBreath(labels.state, time));
}

const replaced = (old, breath) => ({ ...labels.state, breaths: labels.state.breaths.map((b) => (b === old ? breath : b)) });

// The labels with a breath's peak at `time`; null if another is there.
function movedTo(breath, time) {
  const peak = ms(clamped(time));
  if (isNearAnotherBreath(peak, breath)) return null;
  chosen = { peak };
  return replaced(breath, [breath[0] === null ? null : breath[0] + peak - breath[1], peak]);
}

function nudge(by) {
  const breath = chosenBreath(), state = breath && movedTo(breath, breath[1] + by);
  if (state) labels.set(state);
}

function remove() {
  const breath = chosenBreath(), stretch = chosenStretch(), { breaths, unscored } = labels.state;
  if (!breath && !stretch) return say("Click a breath or an unscored stretch first.", true);
  say(breath ? `Deleted the breath at ${clock(breath[1], 1)}.` : `${stretch.map((t) => clock(t)).join(" to ")} is scored again.`);
  labels.set({ ...labels.state, breaths: breaths.filter((b) => b !== breath), unscored: unscored.filter((s) => s !== stretch) });
}

// A drag that previews `change(time)` and ends as one step. A click that wobbles changes nothing.
function drag(start, change) {
  const wobble = (3 * length()) / canvas.clientWidth;
  return {
    move(time) {
      if (preview || Math.abs(time - start) > wobble) preview = change(time) ?? preview;
    },
    end() {
      const state = preview;
      preview = null;
      if (state) labels.set(state);
    },
  };
}

function grab(time, event) {
  const { state } = labels, used = tool, grip = (GRIP_PX * length()) / canvas.clientWidth;
  const nearest = (end) => state.breaths
    .filter((breath) => breath[end] !== null && Math.abs(breath[end] - time) <= grip)
    .sort((a, b) => Math.abs(a[end] - time) - Math.abs(b[end] - time))[0];
  const byPeak = nearest(1), byOnset = nearest(0);
  const breath = byPeak ?? byOnset ?? state.breaths.find(([onset, peak]) => onset !== null && within([[onset, peak]], time));
  [tool, visited, chosen] = [null, time, breath ? { peak: breath[1] } : { stretch: time }];
  say("");
  if (used === "add") add(time);
  if (used === "mark" || event.shiftKey) chosen = null;
  refresh();
  if (used === "mark" || event.shiftKey) {
    return drag(time, (to) => ({ ...state, unscored: [...state.unscored, [time, to].map(clamped).sort((a, b) => a - b)] }));
  }
  // When zoomed far out, every pixel is near a breath, so a drag moves the view instead.
  if (used || grip > 2) return null;
  if (byPeak) return drag(time, (to) => movedTo(byPeak, byPeak[1] + to - time));
  return byOnset && drag(time, (to) => replaced(byOnset, [Math.min(to, byOnset[1] - NUDGE_S), byOnset[1]]));
}

function jump(direction) {
  if (!places.length) return say("There is no place to look at.");
  const edgeOfView = direction > 0 ? view[0] : view[1];
  const from = within([view], visited) || visited === -Infinity ? visited : edgeOfView;
  const at = direction > 0 ? places.findIndex(([t]) => t > from + 0.001) : places.findLastIndex(([t]) => t < from - 0.001);
  if (at < 0) return say(`There is no ${direction > 0 ? "later" : "earlier"} place to look at.`);
  const [time, why] = places[at];
  [visited, cursor, chosen] = [time, time, { peak: time }];
  show(time, 0.5, Math.min(length(), FIRST_VIEW_S));
  refresh();
  say(`Place ${at + 1} of ${places.length}, at ${clock(time, 1)}. ${why}`);
}

function setDelay(delay) {
  if (byId("delaying").hidden) return;
  if (!(Math.abs(delay) <= data.maxDelay)) {
    refresh();
    return say(`The delay must be a number of up to ${data.maxDelay} s.`, true);
  }
  labels.set(withDelay(labels.state, delay));
}

function choose(id) {
  tool = tool === id ? null : id;
  say({ add: "Click at the breath's peak.", mark: "Drag across the stretch." }[tool] ?? "");
  refresh();
}

// Give each command its button, which has the command's name as its id.
function addCommands(commands) {
  for (const [id, command] of Object.entries(commands)) byId(id)?.addEventListener("click", command);
}

function begin(additions) {
  Object.assign(mode, additions);
  byId("delaying").hidden = !co2 || Boolean(data.comparison);
  refresh();
}

const next = () => jump(1), previous = () => jump(-1), undo = () => labels.undo(), redo = () => labels.redo();
addCommands({ next, previous, undo, redo, remove, add: () => choose("add"), mark: () => choose("mark") });
Object.assign(keys, {
  n: next, p: previous, a: () => add(cursor), u: () => choose("mark"), Escape: () => choose(null),
  d: remove, Delete: remove, Backspace: remove, ",": () => nudge(-NUDGE_S), ".": () => nudge(NUDGE_S),
  "[": () => setDelay(labels.state.delay - NUDGE_S), "]": () => setDelay(labels.state.delay + NUDGE_S),
  "Ctrl+z": undo, "Ctrl+y": redo, "Ctrl+Shift+z": redo,
});
canvas.addEventListener("dblclick", (event) => chosenBreath() || add(timeAt(event.clientX)));
byId("delay").addEventListener("change", ({ target }) => {
  target.blur();
  setDelay(target.valueAsNumber);
});
window.addEventListener("resize", fitLanes);
