// Settling two annotators' disagreements. The state's `checked` stretches are those decided on.
// A decision reaches less far than the 1 s within which two marks are one breath, so it never
// takes in the other annotator's mark as well.
const DECISION_S = 0.9, UNSURE_S = 1, ROW = 13, SETTLING_VIEW_S = 40;
const { names, marks, disagreements } = data.comparison;
const around = (time, reach) => [time - reach, time + reach];

class Decisions extends ServerLabels {
  // Whatever is edited counts as decided, so that the annotators' later work does not undo it.
  set(state) {
    const changed = (key) => {
      const [before, after] = [this.state, state].map((each) => new Set(each[key].map(String)));
      return [...this.state[key], ...state[key]].filter((item) => before.has(String(item)) !== after.has(String(item)));
    };
    const decided = [...changed("breaths").map(([, peak]) => around(peak, DECISION_S)), ...changed("unscored")];
    super.set({ ...state, checked: [...state.checked, ...decided] });
  }
}

const labels = new Decisions(tidy(data.start));

const stillOpen = ({ checked }) => disagreements
  .filter(([[, peak]]) => !within(checked, peak))
  .map(([[, peak], who]) => [peak, `Only ${names[who]} has a breath here.`]);

// `change` gives the state that has the breath, or lacks it. Then on to the next disagreement.
function decide(change) {
  const [breath] = disagreements.find(([[, peak]]) => peak === visited && within([view], peak)) ?? [];
  if (!breath || within(labels.state.checked, visited)) return say("Go to an open disagreement first, with N.", true);
  if (labels.refuses()) return;
  const state = change(labels.state, breath);
  labels.set({ ...state, checked: [...state.checked, around(visited, DECISION_S)] });
  if (!places.length) return say("Every disagreement in this recording is settled.");
  if (places.at(-1)[0] < visited) visited = -Infinity;
  next();
}

const decisions = {
  yes: () => decide((state, breath) => ({ ...state, breaths: [...state.breaths, breath] })),
  no: () => decide((state) => state),
  unsure: () => decide((state, [, peak]) => ({ ...state, unscored: [...state.unscored, around(peak, UNSURE_S)] })),
};
addCommands(decisions);
Object.assign(keys, { y: decisions.yes, x: decisions.no, c: decisions.unsure });

// The first lane gets a row of marks for each annotator, and a line at the disagreement in hand.
const [firstLane] = page.lanes, drawPlaces = firstLane.over;
firstLane.strip = 12 + 2 * ROW;
firstLane.over = (sheet, top, height) => {
  drawPlaces(sheet, top);
  if (places.some(([time]) => time === visited)) sheet.marks([visited], "chosen", top, height);
  ["first", "second"].forEach((ink, who) => {
    const shownMarks = marks[who].map((time) => around(time, (4 * length()) / sheet.width));
    sheet.spans(shownMarks, ink, top + 12 + who * ROW, ROW - 2);
  });
};

begin({
  places: stillOpen,
  unchecked: () => data.comparison.unchecked,
  status: () => [`${places.length} of ${count(disagreements.length, "disagreement")} open`],
  refresh: showSaving,
});
show(data.span[0], 0, SETTLING_VIEW_S);
if (places.length) next(); else say("No disagreement is open in this recording.");
