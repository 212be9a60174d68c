// Scatter plots on canvases, which stay quick with tens of thousands of points.

const tooltip = document.getElementById("tooltip");
const colour = (name) => getComputedStyle(document.body).getPropertyValue(`--${name}`);
const REACH = 10; // how near a point the pointer must be, in pixels

function axis(values, start, end) {
  const low = values.reduce((a, b) => Math.min(a, b), Infinity);
  const high = values.reduce((a, b) => Math.max(a, b), -Infinity);
  const margin = 0.05 * (high - low || Math.abs(high) || 1);
  const [from, to] = [low - margin, high + margin];
  const ticks = (smallestStep = 0) => {
    const rough = Math.max((to - from) / Math.min(Math.max(Math.abs(end - start) / 42, 1), 10), smallestStep);
    const unit = 10 ** Math.floor(Math.log10(rough));
    const step = unit * [1, 2, 5, 10].find((factor) => factor * unit >= rough);
    const found = [];
    for (let n = Math.ceil(from / step); n * step <= to; n++) found.push(+(n * step).toPrecision(8));
    return found;
  };
  const place = (value) => start + Math.min(Math.max((value - from) / (to - from), 0), 1) * (end - start);
  return { place, ticks };
}

function stroke(pen, style, ...corners) {
  pen.strokeStyle = style;
  pen.beginPath();
  for (const [x, y] of corners) pen.lineTo(x, y);
  pen.stroke();
}

function drawAxes(pen, plot, x, y, { left, right, top, bottom }) {
  const rule = colour("rule");
  if (plot.band) {
    const [from, to] = plot.band.map(x.place);
    pen.fillStyle = colour("panel");
    pen.fillRect(from, top, to - from, bottom - top);
  }
  Object.assign(pen, { font: "11px system-ui, sans-serif", fillStyle: colour("quiet"), textAlign: "center" });
  stroke(pen, rule, [left, bottom], [right, bottom]);
  for (const tick of x.ticks(plot.smallestStep)) {
    stroke(pen, rule, [x.place(tick), bottom], [x.place(tick), bottom + 4]);
    pen.fillText(tick, x.place(tick), bottom + 15);
  }
  if (plot.median !== undefined) {
    stroke(pen, colour("quiet"), [x.place(plot.median), top], [x.place(plot.median), bottom]);
  }
  if (!plot.yTitle) return;
  pen.fillText(plot.xTitle, (left + right) / 2, bottom + 31);
  pen.save();
  pen.rotate(-Math.PI / 2);
  pen.fillText(plot.yTitle, -(top + bottom) / 2, 11);
  pen.restore();
  pen.textAlign = "right";
  for (const tick of y.ticks()) {
    stroke(pen, rule, [left, y.place(tick)], [right, y.place(tick)]);
    pen.fillText(tick, left - 5, y.place(tick) + 4);
  }
}

// Shape tells the kinds apart as well as colour. The rarer kinds are drawn last, on top.
function drawPoints(pen, { points, lines = [] }) {
  const crowded = points.length > 1500;
  const radius = crowded ? 1.2 : points.length > 150 ? 2.2 : 3.2;
  const square = ({ left, top }, half) => pen.fillRect(left - half, top - half, 2 * half, 2 * half);
  const shapes = {
    plain(point) {
      if (crowded) return square(point, radius);
      pen.beginPath();
      pen.arc(point.left, point.top, radius, 0, 2 * Math.PI);
      pen.fill();
    },
    flagged: (point) => square(point, radius + 0.3),
    outlier({ left, top }) {
      const half = radius + 2;
      pen.beginPath();
      pen.moveTo(left, top - half);
      pen.lineTo(left + half, top + half * 0.8);
      pen.lineTo(left - half, top + half * 0.8);
      pen.fill();
    },
  };
  pen.globalAlpha = crowded ? 0.08 : 0.35;
  const lineColour = colour("plain");
  for (const line of lines) stroke(pen, lineColour, ...line.map(({ left, top }) => [left, top]));
  for (const [kind, draw] of Object.entries(shapes)) {
    pen.fillStyle = colour(kind);
    pen.globalAlpha = kind !== "plain" ? 1 : crowded ? 0.25 : 0.7;
    for (const point of points) if (point.kind === kind) draw(point);
  }
}

function drawPlot(canvas, plot) {
  const { clientWidth: width, clientHeight: height } = canvas;
  Object.assign(canvas, { width: width * devicePixelRatio, height: height * devicePixelRatio });
  if (!plot.points.length) return;
  const pen = canvas.getContext("2d");
  pen.scale(devicePixelRatio, devicePixelRatio);
  const [left, below] = plot.yTitle ? [54, 36] : [10, 19];
  const box = { left, right: width - 12, top: 4, bottom: height - below };
  const x = axis(plot.points.map((point) => point.x), box.left, box.right);
  const y = axis(plot.yRange ?? plot.points.map((point) => point.y), box.bottom, box.top);
  for (const point of plot.points) [point.left, point.top] = [x.place(point.x), y.place(point.y)];
  drawAxes(pen, plot, x, y, box);
  drawPoints(pen, plot);
}

function nearestPoint(points, { offsetX, offsetY }) {
  let [nearest, least] = [null, REACH ** 2];
  for (const point of points) {
    const distance = (point.left - offsetX) ** 2 + (point.top - offsetY) ** 2;
    if (distance < least) [nearest, least] = [point, distance];
  }
  return nearest;
}

function showTooltip(point, { clientX, clientY }) {
  tooltip.hidden = !point;
  if (!point) return;
  const { scan } = point;
  const parts = [element("b", {}, scan.scan_id), element("div", {}, point.describe()), scan.flags, thumbnailOf(scan)];
  tooltip.replaceChildren(...parts.filter(Boolean));
  const above = clientY + 30 + tooltip.offsetHeight > innerHeight;
  tooltip.style.left = `${Math.max(0, Math.min(clientX + 14, innerWidth - tooltip.offsetWidth - 20))}px`;
  tooltip.style.top = `${above ? clientY - tooltip.offsetHeight - 14 : clientY + 14}px`;
}

// Adds a canvas that shows whatever `makePlot` gives, and returns the function that redraws it.
function addPlot(parent, label, makePlot) {
  const canvas = parent.appendChild(element("canvas", { role: "img", ariaLabel: label }));
  let plot = { points: [] };
  const redraw = () => drawPlot(canvas, (plot = makePlot()));
  new ResizeObserver(redraw).observe(canvas);
  matchMedia("(prefers-color-scheme: dark)").addEventListener("change", redraw);
  canvas.addEventListener("mousemove", (event) => {
    const point = nearestPoint(plot.points, event);
    canvas.style.cursor = point?.scan.report ? "pointer" : "";
    showTooltip(point, event);
  });
  canvas.addEventListener("mouseleave", () => (tooltip.hidden = true));
  canvas.addEventListener("click", (event) => {
    const point = nearestPoint(plot.points, event);
    if (point) openReport(point.scan);
  });
  return redraw;
}

function pointOf(scan, measure, x, y, describe) {
  const kind = scan.outlying.includes(measure.name) ? "outlier" : scan.flags ? "flagged" : "plain";
  describe ??= () => `${titleOf(measure)}: ${shown(scan[measure.name])}`;
  return { scan, x, y, kind, describe };
}

const measured = (measure) => scans.filter((scan) => scan.verdict !== "unusable" && scan[measure.name] !== null);

function stripPlot(measure) {
  // Steps of the golden ratio spread the points evenly, and keep a scan at one height throughout.
  const height = (scan) => (0.5 + scan.index * 0.618034) % 1;
  const points = measured(measure).map((scan) => pointOf(scan, measure, scan[measure.name], height(scan)));
  const plot = { points, yRange: [-0.05, 1.05] };
  if (!measure.spread) return plot;
  const { median, sd } = measure.spread;
  const low = measure.worse === "high" ? -Infinity : median - data.outlierZ * sd;
  const high = measure.worse === "low" ? Infinity : median + data.outlierZ * sd;
  return { ...plot, median, band: [low, high] };
}

function agePlot(measure) {
  const aged = measured(measure).filter((scan) => scan.age !== null);
  const points = aged.map((scan) => pointOf(scan, measure, scan.age, scan[measure.name]));
  return { points, xTitle: `Age, ${data.ageUnits}`, yTitle: titleOf(measure) };
}

function sessionPlot(measure) {
  const people = data.visits.map((indices) => indices.map((index) => scans[index]));
  const lines = people
    .filter((visits) => visits.every((scan) => scan[measure.name]))
    .map((visits) =>
      visits.map((scan, visit) => {
        const change = 100 * (scan[measure.name] / visits[0][measure.name] - 1);
        const describe = () => `${change.toFixed(2)}% from ${visits[0].scan_id}`;
        return pointOf(scan, measure, visit + 1, change, describe);
      }),
    );
  const titles = { xTitle: "Session, in order", yTitle: "Change from the first session, %" };
  return { points: lines.flat(), lines, smallestStep: 1, ...titles };
}

for (const measure of data.measures) {
  const caption = element("figcaption", { title: measure.description }, titleOf(measure));
  const figure = element("figure", { id: `plot-${measure.name}` }, caption);
  document.querySelector(".plots").append(figure);
  addPlot(figure, titleOf(measure), () => stripPlot(measure));
}

for (const [id, makePlot] of [["age", agePlot], ["sessions", sessionPlot]]) {
  const section = document.getElementById(id);
  if (!section) continue;
  const choice = section.querySelector("select");
  for (const measure of data.measures.filter(({ name }) => /_(ml|pct_icv)$/.test(name))) {
    choice.add(new Option(titleOf(measure), measure.name, false, measure.name === "brain_gm_ml"));
  }
  const label = section.querySelector("h2").textContent;
  choice.addEventListener("change", addPlot(section, label, () => makePlot(measureNamed.get(choice.value))));
}
