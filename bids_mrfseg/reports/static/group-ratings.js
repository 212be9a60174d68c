// Ratings, kept by the browser for this page's path. Each scan has an entry of its own, so that
// two tabs cannot undo each other's work.

const storageKey = (scan) => `bids-mrfseg:${location.pathname}:${scan.scan_id}`;
// A rating is of one result. If the scan is run again and its volumes change, it is marked so.
const resultOf = (scan) => `${scan.brain_gm_ml ?? null} ${scan.brain_wm_ml ?? null}`;
const isOutdated = (scan) => Boolean(scan.rating) && scan.ratedResult !== resultOf(scan);

function withStorage(action) {
  try {
    return action(localStorage);
  } catch {
    document.getElementById("unsaved").hidden = false;
    return null;
  }
}

function loadRating(scan) {
  const saved = withStorage((storage) => JSON.parse(storage.getItem(storageKey(scan))));
  scan.rating = saved?.rating ?? "";
  scan.note = saved?.note ?? "";
  scan.ratedResult = saved?.ratedResult;
}

function saveRating(scan) {
  const { rating, note, ratedResult } = scan;
  const entry = JSON.stringify({ version: 1, rating, note, ratedResult });
  withStorage((storage) => storage.setItem(storageKey(scan), entry));
}

function setRating(scan, rating) {
  Object.assign(scan, { rating, ratedResult: resultOf(scan) });
  saveRating(scan);
}

// The same rules as the group table's: one line, and nothing that a spreadsheet would run.
function tsvCell(value) {
  const line = value.replace(/\s+/g, " ").trim();
  const text = /^[=+\-@]/.test(line) ? `'${line}` : line;
  return text.includes('"') ? `"${text.replaceAll('"', '""')}"` : text || "n/a";
}

function downloadRatings() {
  const rows = scans.map((scan) => {
    const outdated = scan.rating ? String(isOutdated(scan)) : "";
    return [scan.scan_id, scan.rating, scan.note, outdated];
  });
  const lines = [["scan_id", "rating", "note", "outdated"], ...rows];
  const text = lines.map((cells) => `${cells.map(tsvCell).join("\t")}\n`).join("");
  const href = URL.createObjectURL(new Blob([text], { type: "text/tab-separated-values" }));
  element("a", { href, download: "group_ratings.tsv" }).click();
}

scans.forEach(loadRating);
