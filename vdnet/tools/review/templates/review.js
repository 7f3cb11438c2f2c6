// What the review shows on the timeline, and its layout for print.
const PAPER = 900, MOST_STRIPS = 30;

const shade = (uncertain) => (sheet, top, height) => {
  sheet.spans(data.excluded, "excluded", top, height);
  sheet.spans(uncertain, "uncertain", top, height);
  sheet.spans(data.unusable, "unusable", top, height);
};
const airway = (sheet, top, height) => {
  if (data.airway !== null) sheet.marks([data.airway], "airway", top, height);
};
const rateLane = (source, rest) => lane(source, { height: 78, width: 1.8, ...rest });
const compressionRate = rateLane(data.compressionRate, {
  title: "Compressions a minute", ink: "compression", covers: [80, 140], under: shade(data.uncertain),
});
const ventilationRate = rateLane(data.ventilationRate, {
  title: "Breaths a minute", ink: "breath", covers: [0, 20], under: shade(data.cannotTell),
});
const signals = [
  impedanceLane({
    title: `Impedance (${data.impedance.unit}), compressions and pauses`, strip: 20,
    under(sheet, top, height) {
      shade(data.uncertain)(sheet, top, height);
      sheet.pen.globalAlpha = 0.16;
      sheet.spans(data.pauses, null, top, height);
      sheet.pen.globalAlpha = 1;
    },
    // Pauses have a row of their own, so that no signal or mark hides one at any zoom.
    over(sheet, top) {
      sheet.spans(data.pauses, null, top + 1, 9);
      sheet.marks(data.compressions, "compression", top + 11, 8);
    },
  }),
  waveformLane({
    title: "Ventilation waveform and breaths", under: shade(data.cannotTell),
    over: (sheet, top) => sheet.marks(data.breaths, "breath", top + 1, 9),
  }),
  lane(data.co2, {
    height: 70, ink: "co2", under: (sheet, top, height) => sheet.spans(data.excluded, "excluded", top, height),
  }),
].filter(Boolean);

// The airway is a line through every lane, with its name on the side that has more room.
for (const each of [...signals, compressionRate, ventilationRate]) {
  const { over } = each;
  each.over = (sheet, top, height) => {
    over?.(sheet, top, height);
    airway(sheet, top, height);
    if (each !== signals[0] || data.airway === null || data.airway < sheet.from || data.airway > sheet.to) return;
    const words = `Airway ${clock(data.airway)}`, width = sheet.pen.measureText(words).width + 10;
    const left = sheet.x(data.airway) - (data.airway > (sheet.from + sheet.to) / 2 ? width : 0);
    sheet.box("airway", left, top + height - 16, width, 16);
    sheet.text(words, left + 5, top + height - 8, "left", "paper");
  };
}

const page = {
  lanes: [...signals, compressionRate, ventilationRate],
  overview(sheet, top, height) {
    shade([...data.cannotTell, ...data.uncertain])(sheet, top, height);
    sheet.spans(data.pauses, null, top, 8);
    sheet.marks(data.compressions, "compression", top + 10, 8);
    sheet.marks(data.breaths, "breath", top + 20, 8);
    airway(sheet, top, height);
  },
  facts(time) {
    const rate = ({ trace }, what) => (trace.at(time) >= 0 ? `${trace.at(time).toFixed(0)} ${what}/min` : "");
    if (within(data.excluded, time)) return ["left out"];
    if (within(data.unusable, time)) return ["unusable"];
    return [
      within(data.uncertain, time) && "cannot tell compressions",
      within(data.pauses, time) ? "pause" : rate(compressionRate, "compressions"),
      within(data.cannotTell, time) ? "cannot tell breaths" : rate(ventilationRate, "breaths"),
    ];
  },
};

// Paper cannot zoom, so it gets the whole review once, and then the signals in strips.
window.addEventListener("beforeprint", () => {
  for (const old of document.querySelectorAll("canvas.paper")) old.remove();
  const sheet = (lanes, from, to) => {
    const picture = Object.assign(document.createElement("canvas"), { className: "paper" });
    drawLanes(picture, lanes, from, to, NaN, PAPER);
    return picture;
  };
  const [first, last] = data.span;
  const unseen = [...data.excluded, ...data.unusable];
  const shown = last - first - unseen.reduce((sum, [from, to]) => sum + to - from, 0);
  const seconds = 60 * Math.max(2, Math.ceil(shown / 60 / MOST_STRIPS));
  const low = signals.map((each) => ({ ...each, height: 0.55 * each.height }));
  canvas.after(sheet(page.lanes, first, last));
  for (let from = first; from < last && last - first > seconds; from += seconds) {
    const hidden = unseen.reduce((sum, [a, b]) => sum + Math.max(0, Math.min(b, from + seconds) - Math.max(a, from)), 0);
    if (hidden < Math.min(seconds, last - from) - 1) byId("strips").append(sheet(low, from, from + seconds));
  }
  byId("strips").hidden = !byId("strips").querySelector("canvas");
});
