// The labels and their history. A state is never changed in place. It has `breaths` as
// [inspiration or null, peak] by peak, `unscored` stretches as [from, to, why], the `checked` time as
// [from, to], the CO2's `delay`, the marks that came from the `co2`, and the `origin`: the fields of
// ../labels.py.
const MAX_UNDO_STEPS = 500, MIN_SPACING_S = 0.2;
const SAME_TIME_S = 0.011;  // A delay that is inferred from a file is known to a hundredth of a second.
const NO_CO2 = "no CO2", BY_HAND = "cannot tell", NOT_RECORDED = "not recorded";
const REASONS = {
  [NO_CO2]: "no usable CO2",
  "no flow log": "the flow log does not cover it",
  "detector unsure": "the detector could not tell",
  [BY_HAND]: "marked by hand",
  [NOT_RECORDED]: "from earlier labels, which give no reason",
};
const ms = (time) => (time === null ? null : Math.round(time * 1000) / 1000);
const inSpan = (time) => time >= data.span[0] && time <= data.span[1];
const clamped = (time) => Math.min(Math.max(time, data.span[0]), data.span[1]);
const fromCo2 = (state) => state.origin.startsWith("capnogram");
const same = (one, other) => JSON.stringify(one) === JSON.stringify(other);

// The same time as sorted stretches that neither touch nor overlap.
function merged(spans) {
  const result = [];
  for (const [from, to] of spans.map((span) => span.slice(0, 2).map(ms)).sort((a, b) => a[0] - b[0])) {
    const last = result.at(-1);
    if (last && from <= last[1]) last[1] = Math.max(last[1], to);
    else if (to > from) result.push([from, to]);
  }
  return result;
}

// The parts of `spans` that lie outside all `holes`, or inside `others`. Each keeps its reason.
function without(spans, holes) {
  const edges = [-Infinity, ...merged(holes).flat(), Infinity];
  return spans.flatMap(([from, to, ...why]) => {
    const parts = [];
    for (let i = 0; edges[i] < to; i += 2) {
      if (edges[i + 1] > from) parts.push([Math.max(from, edges[i]), Math.min(to, edges[i + 1]), ...why]);
    }
    return parts.filter(([start, end]) => end > start);
  });
}

const common = (spans, others) => without(spans, without([[-Infinity, Infinity]], others));
const seconds = (spans) => spans.reduce((sum, [from, to]) => sum + to - from, 0);

// The time that is unscored in one state and no longer in the next.
const freed = (before, after) => common(without(merged(before.unscored), after.unscored), [data.span]);

// Put a state in order. A mark from the CO2 that is no longer where that put it has stopped being one.
function tidy(state) {
  const sorted = state.breaths.map((breath) => breath.map(ms)).sort((a, b) => a[1] - b[1]);
  const breaths = sorted.filter(([, peak], i) => peak !== sorted[i - 1]?.[1]);
  const ofReason = (why) => merged(state.unscored.filter((stretch) => (stretch[2] ?? NOT_RECORDED) === why));
  const unscored = Object.keys(REASONS).flatMap((why) => ofReason(why).map((span) => [...span, why]));
  const peaks = new Set(breaths.map(([, peak]) => peak)), edges = new Set(ofReason(NO_CO2).flat());
  const co2 = state.co2 && {
    breaths: state.co2.breaths.filter(([, , placed]) => placed === null || peaks.has(placed)),
    edges: state.co2.edges.filter(([, placed]) => edges.has(placed)),
  };
  return { ...state, breaths, unscored: unscored.sort((a, b) => a[0] - b[0]), checked: merged(state.checked), co2 };
}

// A file does not state the delay that was removed from it. Infer that from the distance at which
// most of its breaths lie from the capnogram's.
function inferredDelay(state) {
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
  return Math.abs(delay - state.delay) > 0.01 ? delay : state.delay;
}

// A draft, a CSV and labels of format 1 do not say where each mark came from. What lies where the CO2
// puts it is the CO2's, and so is what the CO2 puts outside the recording. No time in it changes.
function withSources(given) {
  const state = tidy(given);
  if (state.co2) return state;
  const delay = inferredDelay(state), [peaks, gaps] = fromCo2(state) ? [data.co2Breaths, data.co2Gaps] : [[], []];
  const isAt = (time, co2Time) => Math.abs(time + delay - co2Time) <= SAME_TIME_S;
  const ownPeaks = state.breaths.map(([, peak]) => peak), ownEdges = merged(state.unscored).flat();
  const breaths = peaks.flatMap((peak, i) => {
    const own = state.breaths[firstAfter(ownPeaks, peak - delay - SAME_TIME_S)], onset = data.co2Onsets[i];
    if (!own || !isAt(own[1], peak)) return inSpan(peak - delay) ? [] : [[onset, peak, null]];
    if (own[0] === null) return [[null, peak, own[1]]];
    return isAt(own[0], onset) ? [[onset, peak, own[1]]] : [];
  });
  const placed = (edge) => ownEdges.find((own) => isAt(own, edge)) ?? ms(edge - delay);
  const unexplained = state.unscored.filter(([, , why]) => why === NOT_RECORDED);
  const outside = without([[-Infinity, Infinity]], [data.span]);
  const noCo2 = common(gaps.map((gap) => [...gap.map(placed), NO_CO2]), [...unexplained, ...outside]);
  const noLog = state.origin.startsWith("flow log") ? common(unexplained, data.flowLogGaps) : [];
  const unscored = [
    ...state.unscored.filter((stretch) => !unexplained.includes(stretch)),
    ...noCo2,
    ...noLog.map(([from, to]) => [from, to, "no flow log"]),
    ...without(unexplained, [...noCo2, ...noLog])
      .map(([from, to, why]) => [from, to, state.origin === "detector" ? "detector unsure" : why]),
  ];
  return tidy({ ...state, delay, unscored, co2: { breaths, edges: gaps.flat().map((edge) => [ms(edge), placed(edge)]) } });
}

// Move the marks that came from the CO2 to where `delay` puts them. None moves in, into or across
// the `kept` time. A breath that would lie on one that stays is left out for as long as it would.
function withDelay(state, delay, kept) {
  const canMove = (from, to) => !within(kept, from) && !within(kept, to) && !kept.some(([start]) => (from < start) !== (to < start));
  const at = (co2Time) => (co2Time === null ? null : ms(co2Time - delay));
  const moving = new Set(state.co2.breaths.filter(([, peak, placed]) => canMove(placed ?? at(peak), at(peak))));
  const leaving = new Set([...moving].map(([, , placed]) => placed));
  const breaths = state.breaths.filter(([, peak]) => !leaving.has(peak));
  const staying = [...breaths], peaks = staying.map(([, peak]) => peak);
  const co2Breaths = state.co2.breaths.map((mark) => {
    if (!moving.has(mark)) return mark;
    const [onset, peak] = [at(mark[0]), at(mark[1])], place = firstAfter(peaks, peak);
    const lastPeak = peaks[place - 1] ?? -Infinity, [nextOnset, nextPeak] = staying[place] ?? [null, Infinity];
    // It is the same breath as one that peaks late in its inspiration, or in whose inspiration it peaks.
    const fits = inSpan(peak) && lastPeak <= Math.min(peak - MIN_SPACING_S, ((onset ?? peak) + peak) / 2)
      && peak <= Math.min(nextPeak - MIN_SPACING_S, nextOnset ?? nextPeak);
    if (fits) breaths.push([onset === null ? null : Math.max(onset, lastPeak), peak]);
    return [mark[0], mark[1], fits ? peak : null];
  });

  const targets = new Map(state.co2.edges.map(([edge, placed]) => [placed, canMove(placed, at(edge)) ? at(edge) : placed]));
  const unscored = state.unscored.map(([from, to, why]) => {
    if (why !== NO_CO2) return [from, to, why];
    const [start, end] = [from, to].map((edge) => targets.get(edge) ?? edge);
    if (start < end) return [start, end, why];
    for (const edge of [from, to]) targets.delete(edge);  // One edge would pass the other, which stays.
    return [from, to, why];
  });
  const edges = state.co2.edges.map(([edge, placed]) => [edge, targets.get(placed) ?? placed]);
  return { ...state, delay: ms(delay), breaths, unscored, co2: { breaths: co2Breaths, edges } };
}

// Put a breath in place of `old`, if any, as a mark by hand. No inspiration starts before the peak
// of the breath before it.
function withBreath(state, [onset, peak], old) {
  const others = state.breaths.filter((breath) => breath !== old);
  const before = others.findLast(([, at]) => at < peak), after = others.find(([, at]) => at > peak);
  const startingAfter = ([start, end], earliest) => [start === null ? null : Math.max(start, earliest), end];
  const breaths = others.map((breath) => (breath === after ? startingAfter(after, peak) : breath));
  const co2 = state.co2 && { ...state.co2, breaths: state.co2.breaths.filter(([, , placed]) => placed !== old?.[1]) };
  return { ...state, co2, breaths: [...breaths, startingAfter([onset, peak], before?.[1] ?? -Infinity)] };
}

// A new breath gets an inspiration of the usual length, if the others have one.
function newBreath({ breaths }, peak) {
  const lengths = breaths.filter(([onset]) => onset !== null).map(([onset, at]) => at - onset).sort((a, b) => a - b);
  const before = breaths.findLast(([, at]) => at < peak)?.[1] ?? -Infinity;
  return [lengths.length ? Math.max(peak - lengths[lengths.length >> 1], (before + peak) / 2) : null, peak];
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

  // Whether no change can be made now. A subclass that refuses says why.
  refuses() {
    return false;
  }

  // Take a step, and tell whether it changed anything. It is remembered with `what` it did, in words,
  // the time that it was `at`, and the view.
  set(state, what, at = null) {
    const next = tidy(state);
    if (same(next, this.state) || this.refuses()) {
      refresh();
      return false;
    }
    this.past = [...this.past.slice(-MAX_UNDO_STEPS), { state: this.state, what, at, view }];
    Object.assign(this, { state: next, future: [] });
    this.store();
    return true;
  }

  // Undo or redo a step. Return it, with the state that it has replaced.
  step(from, to) {
    if (!from.length || this.refuses()) return null;
    const step = from.pop();
    to.push({ ...step, state: this.state });
    this.state = step.state;
    this.store();
    return to.at(-1);
  }
}
