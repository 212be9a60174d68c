// Flickering between the visits, the map over them, and the slices' sliders.

const FLICKER_MS = 500;
const visits = [...document.querySelectorAll("[name=visit]")];
const [flicker, map] = ["flicker", "map"].map((id) => document.getElementById(id));
let timer = null;

function show() {
  const chosen = visits.find((visit) => visit.checked).value;
  for (const image of document.querySelectorAll("[data-visit]")) {
    image.classList.toggle("off", image.dataset.visit !== chosen);
  }
  for (const image of document.querySelectorAll(".map")) image.classList.toggle("off", !map.checked);
}

function next() {
  visits[(visits.findIndex((visit) => visit.checked) + 1) % visits.length].checked = true;
  show();
}

function setFlickering(on) {
  clearInterval(timer);
  timer = on ? setInterval(next, FLICKER_MS) : null;
  flicker.setAttribute("aria-pressed", on);
}

if (flicker) {
  flicker.addEventListener("click", () => setFlickering(timer === null));
  map.addEventListener("change", show);
  for (const visit of visits) {
    visit.addEventListener("change", () => {
      setFlickering(false);
      show();
    });
  }
  for (const viewer of document.querySelectorAll(".viewer")) {
    const slider = viewer.querySelector("input");
    slider.addEventListener("input", () => {
      viewer.querySelector("svg").viewBox.baseVal.y = slider.value * viewer.dataset.height;
    });
  }
  document.addEventListener("keydown", (event) => {
    if (!event.ctrlKey && !event.metaKey && !event.altKey) ({ f: flicker, m: map })[event.key]?.click();
  });
}
