// The scans, and what every part of the page uses. Text goes in as text nodes, never as markup.

const data = JSON.parse(document.getElementById("data").textContent);
const measureNamed = new Map(data.measures.map((measure) => [measure.name, measure]));
const scans = data.rows.map((row, index) => ({
  ...Object.fromEntries(data.columns.map((column, place) => [column, row[place]])),
  index,
  details: data.details[index],
  reason: data.reasons[index],
  age: data.ages[index],
  report: data.reports[index],
  thumbnail: data.thumbnails[index],
}));
for (const scan of scans) scan.outlying = scan.outlier_measures?.split(",") ?? [];
data.worstFirst.forEach((index, rank) => (scans[index].rank = rank));

function element(tag, properties = {}, ...children) {
  const made = Object.assign(document.createElement(tag), properties);
  made.append(...children.filter((child) => child !== null));
  return made;
}

function shown(value) {
  if (value === null) return "n/a";
  const size = Math.abs(value);
  return value.toFixed(size >= 1000 ? 0 : size >= 10 ? 1 : size >= 1 ? 2 : 3);
}

const titleOf = (measure) => measure.title + (measure.units ? `, ${measure.units}` : "");

function reportLink(scan, ...content) {
  if (!scan.report) return element("span", {}, ...content);
  return element("a", { href: encodeURIComponent(scan.report), target: "_blank" }, ...content);
}

function openReport(scan) {
  if (scan.report) window.open(encodeURIComponent(scan.report), "_blank", "noopener");
}

function thumbnailOf(scan) {
  if (!scan.thumbnail) return null;
  const alt = "Axial, coronal and sagittal slices; left and posterior are on the left";
  return element("img", { alt, src: scan.thumbnail });
}

function outlyingMeasures(scan, most) {
  const reasons = scan.outlying.slice(0, most).map((name) => {
    if (!measureNamed.has(name)) return `${name}, for the size of this brain`;
    const { title, units, spread } = measureNamed.get(name);
    const z = (scan[name] - spread.median) / spread.sd;
    return `${title} ${shown(scan[name])}${units ? ` ${units}` : ""} (z ${z.toFixed(1)})`;
  });
  const rest = scan.outlying.length - most;
  return reasons.join(", ") + (rest > 0 ? ` and ${rest} more` : "");
}
