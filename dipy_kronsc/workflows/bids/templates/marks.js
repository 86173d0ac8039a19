// A reader's marks. Those of the saved file are in `study.saved`, and the browser keeps
// the changes to them, each with its time, for this folder of results.
const storageKey = "dipy_kronsc " + new URL(study.root, location).pathname;
const markFields = new Map();

const readChanges = () => JSON.parse(localStorage.getItem(storageKey) ?? "{}");

// No change is ever dropped, since another page may be older than the file.
function keepChanges(newer) {
  const changes = readChanges();
  for (const [name, mark] of Object.entries(newer)) {
    if (!(changes[name]?.time > mark.time)) changes[name] = mark;
  }
  localStorage.setItem(storageKey, JSON.stringify(changes));
}

// Return { excluded, note } by the name of each scan that has a mark.
function readMarks() {
  const marks = readChanges();
  for (const [name, note] of Object.entries(study.saved)) {
    // The file has the last word on a scan, unless that was changed afterwards.
    if (!(marks[name]?.time >= study.savedAt)) marks[name] = { excluded: true, note };
  }
  return marks;
}

function addMarkFields(parent, name) {
  parent.innerHTML = `<label><input type="checkbox" aria-label="Exclude"> <span>Exclude</span></label>
    <input type="text" placeholder="Note" aria-label="Note">`;
  const [box, note] = parent.querySelectorAll("input");
  markFields.set(name, { box, note });
  parent.addEventListener("input", () => {
    keepChanges({ [name]: { excluded: box.checked, note: note.value, time: Date.now() } });
    dispatchEvent(new Event("marked"));
  });
}

function showMarks() {
  const marks = readMarks();
  for (const [name, { box, note }] of markFields) {
    box.checked = marks[name]?.excluded ?? false;
    note.value = marks[name]?.note ?? "";
  }
  dispatchEvent(new Event("marked"));
}

// Some browsers give each file a storage of its own, so links take the changes along.
const carrier = "#marks=";
function carryChanges(event) {
  const link = event.target.closest("a");
  const page = link?.getAttribute("href").split(carrier)[0];
  const changes = JSON.stringify(readChanges());
  if (page?.endsWith(".html") && changes !== "{}") {
    link.setAttribute("href", page + carrier + encodeURIComponent(changes));
  }
}
const isCarried = location.hash.startsWith(carrier);
keepChanges(isCarried ? JSON.parse(decodeURIComponent(location.hash.slice(carrier.length))) : {});
if (isCarried) history.replaceState(null, "", location.href.split("#")[0]);

addEventListener("click", carryChanges);
addEventListener("auxclick", carryChanges);
addEventListener("storage", showMarks);
addEventListener("pageshow", showMarks);
addEventListener("submit", (event) => event.preventDefault());
