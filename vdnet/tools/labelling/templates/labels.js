// The labels and their history. A state is never changed in place. It has `breaths` as
// [inspiration or null, peak] by peak, `unscored` and `checked` stretches as [from, to], the CO2's
// `delay`, and the `origin`: the fields of ../labels.py.
const MAX_UNDO_STEPS = 500, MIN_SPACING_S = 0.2;
const ms = (time) => (time === null ? null : Math.round(time * 1000) / 1000);
const inSpan = (time) => time >= data.span[0] && time <= data.span[1];
const clamped = (time) => Math.min(Math.max(time, data.span[0]), data.span[1]);
const fromCo2 = (state) => state.origin.startsWith("capnogram");
const same = (one, other) => JSON.stringify(one) === JSON.stringify(other);

// The same time as sorted stretches that neither touch nor overlap.
function merged(spans) {
  const result = [];
  for (const [from, to] of spans.map((span) => span.map(ms)).sort((a, b) => a[0] - b[0])) {
    const last = result.at(-1);
    if (last && from <= last[1]) last[1] = Math.max(last[1], to);
    else if (to > from) result.push([from, to]);
  }
  return result;
}

function tidy(state) {
  const sorted = state.breaths.map((breath) => breath.map(ms)).sort((a, b) => a[1] - b[1]);
  const breaths = sorted.filter(([, peak], i) => peak !== sorted[i - 1]?.[1]);
  return { ...state, breaths, unscored: merged(state.unscored), checked: merged(state.checked) };
}

// A file does not state the delay that was removed from it. Infer that from the distance at which
// most of its breaths lie from the capnogram's.
function withInferredDelay(state) {
  const votes = new Map();
  for (const [, peak] of fromCo2(state) ? state.breaths : []) {
    for (let i = firstAfter(data.co2Breaths, peak - data.maxDelay); data.co2Breaths[i] <= peak + data.maxDelay; i++) {
      const delay = Math.round(100 * (data.co2Breaths[i] - peak)) / 100;
      votes.set(delay, (votes.get(delay) ?? 0) + 1);
    }
  }
  const most = [...votes.values()].reduce((a, b) => Math.max(a, b), 0);
  const fits = [...votes].filter(([, count]) => count >= 0.8 * most && 3 * count > state.breaths.length);
  const [delay] = fits.map(([each]) => each).sort((a, b) => Math.abs(a - state.delay) - Math.abs(b - state.delay));
  return Math.abs(delay - state.delay) > 0.01 ? { ...state, delay } : state;
}

function withDelay(state, delay) {
  const by = fromCo2(state) ? state.delay - delay : 0;
  const moved = (time) => (time === null ? null : time + by);
  // A stretch that runs to an end of the recording goes on doing so.
  const movedEdge = (time) => (time > data.span[0] + 0.002 && time < data.span[1] - 0.002 ? time + by : time);
  const breaths = state.breaths.map((breath) => breath.map(moved));
  return { ...state, delay: ms(delay), breaths, unscored: state.unscored.map((span) => span.map(movedEdge)) };
}

// A new breath gets an inspiration of the usual length, if the others have one.
function withBreath(state, peak) {
  const lengths = state.breaths.filter(([onset]) => onset !== null).map(([onset, at]) => at - onset).sort((a, b) => a - b);
  const before = state.breaths.findLast(([, at]) => at < peak)?.[1] ?? -Infinity;
  const onset = lengths.length ? Math.max(peak - lengths[lengths.length >> 1], (before + peak) / 2) : null;
  return { ...state, breaths: [...state.breaths, [onset, peak]] };
}

// Pair breaths with `marks` as scoring does. Return the unpaired breaths and the unpaired marks.
function mismatches(breaths, marks) {
  const taken = new Set(), alone = [];
  for (const [onset, peak] of breaths) {
    let i = firstAfter(marks, onset ?? peak - data.late);
    while (taken.has(i)) i++;
    if (marks[i] <= peak + data.late) taken.add(i); else alone.push(peak);
  }
  return [alone, marks.filter((_, i) => !taken.has(i))];
}

// Each [time, why] that deserves a look. Blind labelling singles out no place.
function placesToLook({ breaths, unscored, delay, origin }) {
  if (!data.detected) return [];
  const places = [];
  const note = (times, why) => times.forEach((time) => places.push([time, why]));
  const compare = (marks, who) => {
    const [alone, unanswered] = mismatches(breaths, marks);
    note(alone, `The ${who} has no breath here.`);
    note(unanswered, `The ${who} has a breath here.`);
  };
  compare(data.detected, "detector");
  if (!data.co2Breaths.length) note(data.unsure, "The detector is unsure here.");
  else if (!fromCo2({ origin })) compare(data.co2Breaths.map((time) => time - delay), "capnogram");
  return places
    .filter(([time]) => inSpan(time) && !within(unscored, time) && !within(data.unusable, time))
    .sort((a, b) => a[0] - b[0])
    .filter(([time], i, all) => !i || time - all[i - 1][0] > MIN_SPACING_S);
}

// The state with its undo and redo. A subclass's `store` saves it after every change.
class Labels {
  constructor(first) {
    Object.assign(this, { first, state: first, saved: first, past: [], future: [] });
  }

  get unsaved() {
    return !same(this.state, this.saved);
  }

  set(state) {
    const next = tidy(state);
    if (same(next, this.state)) return refresh();
    Object.assign(this, { past: [...this.past.slice(-MAX_UNDO_STEPS), this.state], state: next, future: [] });
    this.store();
  }

  step(from, to) {
    if (!from.length) return;
    to.push(this.state);
    this.state = from.pop();
    this.store();
  }

  undo() {
    this.step(this.past, this.future);
  }

  redo() {
    this.step(this.future, this.past);
  }
}
