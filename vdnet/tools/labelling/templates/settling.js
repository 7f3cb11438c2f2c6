// Settling two annotators' disagreements. Each of the state's `verdicts` is about one of them, and
// names its `mark`. The server works out the other edits: see ../comparison.py.
const SAME_BREATH_S = 1, ROW = 13, SETTLING_VIEW_S = 40;
const { names, marks, disagreements, unlabelled } = data.comparison;
const around = (time, reach) => [time - reach, time + reach];
const verdictOn = (mark, { verdicts } = labels.state) => verdicts.find((each) => each.mark[1] === mark[1]);
const stillOpen = (state) => disagreements.filter(([mark]) => !verdictOn(mark, state) && !within(state.unscored, mark[1]));
const onlyOneHas = (who) => `Only ${names[who]} has a breath here.`;
const inWords = ({ breath, unsure }) => (unsure ? "cannot tell" : breath ? "a breath" : "no breath");
// The disagreement that was last gone to or clicked.
let inHand = null;

function nearest(candidates, time, reach) {
  const away = ([[, peak]]) => Math.abs(peak - time);
  return candidates.filter((each) => away(each) <= reach).sort((a, b) => away(a) - away(b))[0];
}

// What the keys decide: the disagreement in hand, unless the view has left it for another open one.
function toDecide() {
  if (inHand && within([view], inHand[0][1])) return inHand;
  return nearest(stillOpen(labels.state), middle(), length() / 2) ?? inHand;
}

function decide(isBreath, unsure) {
  const [mark] = toDecide() ?? [], { state } = labels;
  if (!mark) return say(`${places.length ? "Press N for an open disagreement" : "None is open"}. To change a decision, click its mark.`, true);
  if (labels.refuses()) return;
  const old = verdictOn(mark), verdict = { mark, breath: isBreath ? mark : null, unsure };
  const breaths = [...state.breaths.filter((breath) => !same(breath, old?.breath)), ...(isBreath ? [mark] : [])];
  const what = `Decided "${inWords(verdict)}" at ${clock(mark[1], 1)}`;
  labels.set({ ...state, breaths, verdicts: [...state.verdicts.filter((each) => each !== old), verdict] }, what, mark[1]);
  inHand = null;
  const following = Math.max(places.findIndex(([time]) => time > mark[1]), 0);
  say(`${what}. ${places.length ? goTo(following) : "Every disagreement in this recording is settled."}`);
}

// A verdict follows its breath when that is moved, and goes when that is deleted. A breath that is
// added at an open disagreement decides it. Time that no annotator has labelled stays unscored.
function followEdit(before, after) {
  const at = ({ breaths }, peak) => breaths.find((breath) => breath[1] === peak);
  const added = after.breaths.find(([, peak]) => !at(before, peak));
  const verdicts = before.verdicts.flatMap((verdict) => {
    const breath = verdict.breath && (at(after, verdict.breath[1]) ?? added);
    return breath === undefined ? [] : [{ ...verdict, breath }];
  });
  const [mark] = (after.breaths.length > before.breaths.length && nearest(stillOpen(before), added[1], SAME_BREATH_S)) || [];
  if (mark) verdicts.push({ mark, breath: added, unsure: false });
  const kept = common(before.unscored, common(freed(before, after), unlabelled));
  const state = { ...after, verdicts, unscored: [...after.unscored, ...kept] };
  if (!stillOpen(state).includes(inHand)) inHand = null;
  const words = kept.length ? "Time that neither annotator has labelled stays unscored." : "";
  if (words) say(words, true);  // The edit may come to nothing, and then says nothing itself.
  return [state, mark ? `That decides the disagreement at ${clock(mark[1], 1)}.` : words];
}

const decisions = { yes: () => decide(true, false), no: () => decide(false, false), unsure: () => decide(false, true) };
addCommands(decisions);
Object.assign(keys, { y: decisions.yes, x: decisions.no, c: decisions.unsure });

let pressedAt = NaN;
canvas.addEventListener("pointerdown", ({ clientX }) => (pressedAt = clientX));
canvas.addEventListener("click", ({ clientX }) => {
  const clicked = Math.abs(clientX - pressedAt) < GRIP_PX / 2 && nearest(disagreements, timeAt(clientX), gripS());
  if (!clicked) return;
  const verdict = verdictOn(clicked[0]);
  inHand = clicked;
  say(`${onlyOneHas(clicked[1])}${verdict ? ` The decision is "${inWords(verdict)}". Y, X or C changes it.` : ""}`);
  redraw();
});

// The first lane gets a row of marks for each annotator, and a line at what the keys would decide.
const drawPlaces = firstLane.over;
firstLane.strip = 12 + 2 * ROW;
firstLane.over = (sheet, top, height) => {
  const [mark] = toDecide() ?? [];
  drawPlaces(sheet, top, height);
  if (mark) sheet.marks([mark[1]], "chosen", top, height);
  byId("deciding").textContent = mark ? `At ${clock(mark[1], 1)}:` : "";
  ["first", "second"].forEach((ink, who) => {
    const shownMarks = marks[who].map((time) => around(time, (4 * length()) / sheet.width));
    sheet.spans(shownMarks, ink, top + 12 + who * ROW, ROW - 2);
  });
};

Object.assign(mode, {
  places: (state) => stillOpen(state).map(([[, peak], who]) => [peak, onlyOneHas(who)]),
  unchecked: () => data.comparison.unchecked,
  doubtful: () => labels.state.verdicts.filter(({ unsure }) => unsure)
    .map(({ mark: [onset, peak] }) => [onset ?? peak - SAME_BREATH_S, peak + data.late]),
  follow: followEdit,
  arrive: (time) => (inHand = nearest(disagreements, time, 0) ?? null),
  status: () => [`${places.length} of ${count(disagreements.length, "disagreement")} open`],
});
refresh();
show(data.span[0], 0, SETTLING_VIEW_S);
say(places.length ? goTo(0) : "No disagreement is open in this recording.");
