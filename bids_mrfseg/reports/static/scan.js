// The controls of a scan's report. Without them, the page still shows every picture.

function showSlice(viewer, slice) {
  const view = viewer.querySelector("svg").viewBox.baseVal;
  view.y = slice * view.height;
  viewer.querySelector("output").textContent = viewer.dataset.positions.split(" ")[slice];
  viewer.querySelector("input").value = slice;
}

for (const viewer of document.querySelectorAll(".viewer")) {
  viewer.addEventListener("input", (event) => showSlice(viewer, event.target.valueAsNumber));
}

for (const tile of document.querySelectorAll("#mosaic .tile")) {
  tile.addEventListener("click", () => {
    const viewer = document.getElementById(tile.dataset.stack);
    showSlice(viewer, Number(tile.dataset.slice));
    viewer.querySelector("input").focus({ preventScroll: true });
    viewer.scrollIntoView({ block: "nearest" });
  });
}

const switches = [...document.querySelectorAll("[data-layer]")];

function showLayer(box, shown) {
  box.checked = shown;
  document.body.classList.toggle(`no-${box.dataset.layer}`, !shown);
}

function switchAll() {
  const shown = !switches.some((box) => box.checked);
  for (const box of switches) showLayer(box, shown);
}

for (const box of switches) box.addEventListener("change", () => showLayer(box, box.checked));
document.getElementById("all-outlines")?.addEventListener("click", switchAll);
document.addEventListener("keydown", (event) => {
  if (event.ctrlKey || event.metaKey || event.altKey) return;
  if (event.key === "o") switchAll();
  switches.find((box) => box.dataset.key === event.key)?.click();
});

if (matchMedia("(prefers-reduced-motion: reduce)").matches) {
  document.querySelector('[name="atlas"][value="scan"]')?.click();
}
