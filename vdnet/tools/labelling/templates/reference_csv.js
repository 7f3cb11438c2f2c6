// The reference CSV, as vdnet/references/files.py writes and reads it.
function toCsv({ breaths, unscored, origin }) {
  const steps = origin.split(" + ").filter((step) => !["", "blind", "editor"].includes(step));
  const stretches = merged(unscored.map((span) => span.map(clamped)));
  const peaksOnly = breaths.some(([onset]) => onset === null);
  const header = [
    peaksOnly ? "peak_s" : "inspiration_s,expiration_s",
    `origin (${[...steps, "editor"].join(" + ")})`,
    `unscored (${stretches.map((span) => span.join(" to ")).join(" and ") || "none"})`,
    `signal (${data.signal})`,
  ];
  const rows = breaths.filter(([, peak]) => inSpan(peak)).map((breath) => (peaksOnly ? [breath[1]] : breath));
  return [header, ...rows].map((row) => `${row.join(",")}\n`).join("");
}

// The columns called `names`, in rows of numbers; null if the header lacks one.
function columns(text, ...names) {
  const [header, ...lines] = text.trim().split(/\r\n?|\n/);
  const delimiter = header.match(/[;\t,]/)?.[0] ?? ";";
  const cells = (line) => line.split(delimiter).map((cell) => cell.replaceAll('"', "").trim().toLowerCase());
  const places = names.map((name) => cells(header).indexOf(name));
  if (places.includes(-1)) return null;
  const width = cells(header).filter((name) => !/^(origin|unscored|signal|labelled by) \(/.test(name)).length;
  return lines.flatMap((line, i) => {
    const row = places.map((place) => cells(line)[place] ?? "");
    if (line.startsWith("#") || row.every((cell) => !cell)) return [];
    const numbers = row.map((cell) => (cell ? Number(cell.replace(",", ".")) : NaN));
    if (!numbers.every(Number.isFinite) || numbers[0] > numbers.at(-1) || cells(line).slice(width).some(Boolean)) {
      throw new Error(`line ${i + 2} needs ${names.join(" and, after it, ")} in seconds`);
    }
    return [numbers];
  });
}

function stretchesInHeader(header) {
  const cell = header.match(/unscored \(([^)]*)(\)?)/);
  if (!cell) return null;
  const parts = ["", "none"].includes(cell[1].trim()) ? [] : cell[1].split("and");
  const spans = parts.map((part) => part.trim().match(/^(-?[\d.]+) to (-?[\d.]+)$/)?.slice(1).map(Number));
  if (!cell[2] || !spans.every((span) => span?.[0] <= span?.[1])) {
    throw new Error("the unscored stretches in its header are damaged");
  }
  return spans;
}

// Labels from the texts of a reference and, perhaps, of its list of unscored stretches. A file that
// says nothing of such stretches leaves those of `state`. They come with any `suspicion` about them.
function fromCsv(texts, state) {
  const breathsOf = (text) => columns(text, "inspiration_s", "expiration_s")
    ?? (columns(text, "peak_s") ?? columns(text, "expiration_s"))?.map(([peak]) => [null, peak]);
  const [text, ...others] = texts.filter(breathsOf);
  if (!text || others.length) throw new Error("choose one file with the columns inspiration_s,expiration_s or peak_s");
  const breaths = breathsOf(text), header = text.trim().split("\n")[0];
  const outside = breaths.filter(([, peak]) => !inSpan(peak)).length;
  if (outside > Math.max(2, 0.1 * breaths.length) || (outside && outside === breaths.length)) {
    throw new Error(`${outside} of its ${breaths.length} breaths lie outside this recording`);
  }
  const noted = header.match(/origin \(([a-z +]+)\)/)?.[1];
  const listed = texts.filter((other) => other !== text).map((other) => columns(other, "start_s", "end_s")).find(Boolean);
  const inHeader = stretchesInHeader(header), edited = /editor|blind|assisted/.test(noted ?? "");
  const unscored = (edited ? inHeader ?? listed : listed ?? inHeader) ?? state.unscored;
  const detected = new Set(data.detected), copied = breaths.filter(([, peak]) => detected.has(ms(peak)));
  const origin = noted ?? (2 * copied.length > breaths.length ? "detector" : "");
  const opened = withInferredDelay(tidy({ ...state, breaths, unscored, origin }));
  return { opened, suspicion: whyAnotherRecording(header) };
}

// Why a file may be another recording's, or "". The editor's files name their signal. The breaths
// cannot identify it, since two patients who are ventilated at one rate share most of their times.
function whyAnotherRecording(header) {
  const signal = header.match(/signal \((\w+)\)/)?.[1];
  if (!signal) return "it does not say which recording it belongs to";
  return signal === data.signal ? "" : "it was saved from another recording";
}
