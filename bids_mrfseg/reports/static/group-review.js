// The list of outliers, and the review: a contact sheet or a table, a page at a time.

const PAGE_SIZE = 48;
const OUTLIERS_LISTED = 8;
const control = (id) => document.getElementById(id);

const FILTERS = {
  all: () => true,
  done: (scan) => scan.status === "done",
  failed: (scan) => scan.status === "failed",
  not_run: (scan) => scan.status === "not_run",
  passed: (scan) => scan.verdict === "pass",
  review: (scan) => scan.verdict === "review",
  unusable: (scan) => scan.verdict === "unusable",
  flagged: (scan) => scan.flags,
  outliers: (scan) => scan.outlying.length,
  unrated: (scan) => !scan.rating || isOutdated(scan),
  pass: (scan) => scan.rating === "pass",
  fail: (scan) => scan.rating === "fail",
};

const numberOrText = (text) => (text === null || Number.isNaN(Number(text)) ? text : Number(text));
const statusOf = (scan) => scan.status.replace("_", " ");
const flagsOf = (scan) => scan.flags?.replaceAll(",", ", ") ?? null;
const COLUMNS = [
  { title: "Scan", value: (scan) => scan.index, cell: (scan) => reportLink(scan, scan.scan_id) },
  { title: "Rating", value: (scan) => scan.rating || null, cell: ratingControls },
  { title: "Status", value: statusOf },
  { title: "Verdict", value: (scan) => scan.verdict, cell: (scan) => scan.verdict ?? "" },
  { title: "Flags", value: flagsOf, cell: (scan) => flagsOf(scan) ?? "" },
  { title: "Outlier score", value: (scan) => scan.outlier_score, numeric: true },
  ...data.measures.map((measure) => ({
    title: titleOf(measure),
    value: (scan) => scan[measure.name],
    numeric: true,
    name: measure.name,
  })),
  ...data.detailColumns.map((title, place) => ({
    title,
    value: (scan) => numberOrText(scan.details[place]),
    cell: (scan) => scan.details[place] ?? "n/a",
  })),
];

// `listed` changes with the filter and the order, but not with a rating, so that nothing jumps.
const review = { listed: [], place: 0, column: null, direction: 1, items: new Map() };
const currentScan = () => review.listed[review.place];
const pageOf = (place) => Math.floor(place / PAGE_SIZE);

function ratingControls(scan) {
  const button = (rating, label) => {
    const onclick = () => rate(scan, scan.rating === rating && !isOutdated(scan) ? "" : rating);
    return element("button", { type: "button", value: rating, onclick }, label);
  };
  const note = element("input", { type: "text", value: scan.note, placeholder: "Note", ariaLabel: "Note" });
  note.addEventListener("input", () => saveRating(Object.assign(scan, { note: note.value })));
  const outdated = element("span", { className: "outdated" }, "Rated on an earlier result");
  return element("div", { className: "rating" }, button("pass", "✓ Pass"), button("fail", "✕ Fail"), note, outdated);
}

function card(scan) {
  const instead = scan.status === "done" ? "no picture" : statusOf(scan);
  const picture = thumbnailOf(scan) ?? element("div", { className: "blank" }, instead);
  const remark = (kind, symbol, text) =>
    text ? element("p", {}, element("i", { className: `mark ${kind}` }, symbol), ` ${text}`) : null;
  return element(
    "article",
    {},
    reportLink(scan, picture, element("b", {}, scan.scan_id)),
    scan.verdict === "unusable"
      ? remark("outlier", "✕", `Unusable. ${scan.reason}`)
      : remark("flagged", "■", flagsOf(scan)),
    remark("outlier", "▲", outlyingMeasures(scan, 1)),
    remark("outlier", "✕", scan.error),
    ratingControls(scan),
  );
}

function tableRow(scan) {
  const cells = COLUMNS.map(({ value, cell, numeric, name }) => {
    const content = cell ? cell(scan) : numeric ? shown(value(scan)) : value(scan);
    const className = `${numeric ? "number" : ""} ${scan.outlying.includes(name) ? "outlying" : ""}`;
    return element("td", { className }, content);
  });
  return element("tr", {}, ...cells);
}

function showRatings() {
  for (const [scan, item] of review.items) {
    item.ariaCurrent = String(scan === currentScan());
    item.dataset.rating = scan.rating;
    item.querySelector(".outdated").hidden = !isOutdated(scan);
    for (const button of item.querySelectorAll("button")) {
      button.ariaPressed = String(button.value === scan.rating);
    }
  }
  const count = (filter) => scans.filter(filter).length.toLocaleString("en");
  control("rated").value = `${count(FILTERS.pass)} pass, ${count(FILTERS.fail)} fail`;
}

function showPage() {
  const asTable = document.querySelector('[name="view"]:checked').value === "table";
  const first = pageOf(review.place) * PAGE_SIZE;
  const page = review.listed.slice(first, first + PAGE_SIZE);
  review.items = new Map(page.map((scan) => [scan, asTable ? tableRow(scan) : card(scan)]));
  const items = [...review.items.values()];
  items.forEach((item, offset) => {
    for (const type of ["pointerdown", "focusin"]) {
      item.addEventListener(type, () => {
        review.place = first + offset;
        showRatings();
      });
    }
  });
  control("sheet").replaceChildren(...(asTable ? [] : items));
  document.querySelector("#table tbody").replaceChildren(...(asTable ? items : []));
  control("table").hidden = !asTable;
  const total = review.listed.length;
  control("range").value = total ? `${first + 1}–${first + page.length} of ${total}` : "No scans";
  control("previous").disabled = first === 0;
  control("next").disabled = first + PAGE_SIZE >= total;
  showRatings();
}

function inOrder(listed) {
  if (!review.column) return listed.sort((a, b) => a.rank - b.rank);
  const keyed = listed.map((scan) => [review.column.value(scan), scan]);
  // Numbers come before text and missing values last, whichever way the column is sorted.
  const kind = (value) => (value === null ? 2 : typeof value === "string" ? 1 : 0);
  keyed.sort(([a], [b]) => kind(a) - kind(b) || review.direction * ((a > b) - (a < b)));
  return keyed.map(([, scan]) => scan);
}

function relist() {
  const words = control("search").value.toLowerCase().split(/\s+/).filter(Boolean);
  const matches = (scan) => {
    const parts = [scan.scan_id, scan.status, scan.verdict, scan.flags, scan.error, scan.note, ...scan.details];
    const text = parts.join(" ").toLowerCase();
    return words.every((word) => text.includes(word));
  };
  const chosen = scans.filter(FILTERS[control("show").value]);
  review.listed = inOrder(words.length ? chosen.filter(matches) : chosen);
  review.place = 0;
  showPage();
}

function sortBy(column, heading) {
  review.direction = review.column === column ? -review.direction : 1;
  review.column = column;
  for (const other of heading.parentElement.children) other.ariaSort = null;
  heading.ariaSort = review.direction > 0 ? "ascending" : "descending";
  relist();
}

function moveTo(place) {
  const before = review.place;
  review.place = Math.max(0, Math.min(place, review.listed.length - 1));
  if (pageOf(before) === pageOf(review.place)) showRatings();
  else showPage();
  review.items.get(currentScan())?.scrollIntoView({ block: "nearest" });
}

function rate(scan, rating) {
  setRating(scan, rating);
  showRatings();
}

function rateAndMoveOn(rating) {
  rate(currentScan(), rating);
  moveTo(review.place + 1);
}

const KEYS = {
  j: () => moveTo(review.place + 1),
  k: () => moveTo(review.place - 1),
  p: () => rateAndMoveOn("pass"),
  f: () => rateAndMoveOn("fail"),
  u: () => rate(currentScan(), ""),
  n: () => review.items.get(currentScan()).querySelector("input").focus(),
  o: () => openReport(currentScan()),
  "/": () => control("search").focus(),
};

document.addEventListener("keydown", (event) => {
  if (event.target.matches('[type="text"], [type="search"]')) {
    if (event.key === "Enter" || event.key === "Escape") event.target.blur();
    return;
  }
  if (event.ctrlKey || event.metaKey || event.altKey || !Object.hasOwn(KEYS, event.key)) return;
  event.preventDefault();
  // A key that is held down must not rate scans that nobody has seen.
  if (event.repeat && !"jk".includes(event.key)) return;
  if (currentScan() || event.key === "/") KEYS[event.key]();
});

const headings = COLUMNS.map((column) => {
  const button = element("button", { type: "button" }, column.title);
  const heading = element("th", { className: column.numeric ? "number" : "" }, button);
  heading.addEventListener("click", () => sortBy(column, heading));
  return heading;
});
document.querySelector("#table thead").append(element("tr", {}, ...headings));

control("search").addEventListener("input", relist);
control("show").addEventListener("change", relist);
control("previous").addEventListener("click", () => moveTo((pageOf(review.place) - 1) * PAGE_SIZE));
control("next").addEventListener("click", () => moveTo((pageOf(review.place) + 1) * PAGE_SIZE));
control("download").addEventListener("click", downloadRatings);
for (const view of document.getElementsByName("view")) view.addEventListener("change", showPage);
for (const link of document.querySelectorAll("[data-show]")) {
  link.addEventListener("click", () => {
    control("show").value = link.dataset.show;
    control("search").value = "";
    relist();
  });
}
// Another tab has rated a scan.
addEventListener("storage", ({ key }) => {
  scans.filter((scan) => storageKey(scan) === key).forEach(loadRating);
  showPage();
});

const outliers = scans.filter(FILTERS.outliers).sort((a, b) => b.outlier_score - a.outlier_score);
for (const scan of outliers.slice(0, OUTLIERS_LISTED)) {
  const reasons = element("span", { className: "quiet" }, outlyingMeasures(scan, 3));
  document.querySelector("#outliers ol").append(element("li", {}, reportLink(scan, scan.scan_id), " ", reasons));
}
document.querySelector("#outliers ol + p").hidden = outliers.length <= OUTLIERS_LISTED;
relist();
