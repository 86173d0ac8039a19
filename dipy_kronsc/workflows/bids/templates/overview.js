// The overview's table sorts and filters, and the plots are drawn from its cells.
const byId = (id) => document.getElementById(id);
const body = byId("scans").tBodies[0];
const headings = [...byId("scans").tHead.rows[0].cells];
const collator = new Intl.Collator("en", { numeric: true });
const scans = [...body.rows].map((row, rank) => ({
  row,
  rank,
  name: row.cells[0].textContent,
  link: row.querySelector("a").getAttribute("href"),
  state: row.cells[1].className,
  points: [],
}));
for (const scan of scans) addMarkFields(scan.row.insertCell(), scan.name);

// Return what a scan is sorted by in a column: a text, a number, or NaN for n/a.
function sortKey(scan, column) {
  if (column === 1) return scan.rank;
  if (column === headings.length - 1) return markFields.get(scan.name).box.checked ? 0 : 1;
  const text = scan.row.cells[column].textContent.trim();
  return headings[column].dataset.limits ? parseFloat(text) : text || NaN;
}

function sortBy(column) {
  const sign = headings[column].ariaSort === "ascending" ? -1 : 1;
  for (const heading of headings) heading.ariaSort = null;
  headings[column].ariaSort = sign > 0 ? "ascending" : "descending";
  const keyed = scans.map((scan) => ({ row: scan.row, key: sortKey(scan, column) }));
  keyed.sort(({ key: a }, { key: b }) => {
    if (Number.isNaN(a) || Number.isNaN(b)) return Number.isNaN(a) - Number.isNaN(b);
    return sign * (typeof a === "string" ? collator.compare(a, b) : a - b);
  });
  body.replaceChildren(...keyed.map(({ row }) => row));
}

function filter() {
  const words = byId("search").value.toLowerCase().split(/\s+/);
  const only = byId("only").value;
  for (const scan of scans) {
    const { box, note } = markFields.get(scan.name);
    const text = `${scan.name} ${scan.row.cells[2].textContent} ${note.value}`.toLowerCase();
    const kinds = ["", scan.state, scan.state !== "fine" && "doubtful", box.checked && "excluded"];
    const isHidden = !(kinds.includes(only) && words.every((word) => text.includes(word)));
    if (isHidden !== scan.row.hidden) {
      scan.row.hidden = isHidden;
      for (const point of scan.points) point.classList.toggle("faint", isHidden);
    }
  }
  byId("count").value = `${scans.filter(({ row }) => !row.hidden).length} shown`;
}

function addShape(parent, tag, attributes, text = "") {
  const shape = document.createElementNS("http://www.w3.org/2000/svg", tag);
  for (const [name, value] of Object.entries(attributes)) shape.setAttribute(name, value);
  shape.textContent = text;
  return parent.appendChild(shape);
}

function addPlot(column, inOrder) {
  const limits = headings[column].dataset.limits.split(" ").map(Number);
  const values = inOrder.map((scan) => sortKey(scan, column));
  const top = Math.max(limits[0], ...values.filter(Number.isFinite));
  const y = (value) => 104 - (80 * Math.max(value, 0)) / top;
  const plot = addShape(byId("plots"), "svg", { viewBox: "0 0 190 112" });
  addShape(plot, "text", { x: 0, y: 12, class: "name" }, headings[column].textContent);
  for (const value of [0, top]) {
    addShape(plot, "text", { x: 28, y: y(value) + 3, "text-anchor": "end" }, value);
  }
  for (const [value, kind] of [[0, ""], [limits[0], "check"], [limits[1], "poor"]]) {
    if (value <= top) addShape(plot, "path", { d: `M32 ${y(value)}H186`, class: kind });
  }
  const radius = inOrder.length > 100 ? 1.5 : 2.5;
  const marked = [];
  inOrder.forEach((scan, place) => {
    if (Number.isNaN(values[place])) return;
    const kind = scan.row.cells[column].className;
    const link = addShape(plot, "a", { href: scan.link, tabindex: -1 });
    addShape(link, "title", {}, `${scan.name}: ${values[place]}`);
    const cx = 32 + (154 * (place + 0.5)) / inOrder.length;
    addShape(link, "circle", { cx, cy: y(values[place]), r: kind ? 3 : radius, class: kind });
    scan.points.push(link);
    if (kind) marked.push(link);
  });
  plot.append(...marked); // above the crowd, so that they can be clicked
}

const oneLine = (text) => text.trim().replace(/\s+/g, " ");

// Return the note on each excluded scan, by its name.
function exclusions() {
  const marks = Object.entries(readMarks()).filter(([, mark]) => mark.excluded);
  return Object.fromEntries(marks.map(([name, mark]) => [name, oneLine(mark.note)]));
}

function saveMarks() {
  // An apostrophe keeps a spreadsheet from running a note as a formula.
  const cell = (text) => {
    const plain = (text || "n/a").replace(/^[-=+@]/, "'$&");
    return plain.includes('"') ? `"${plain.replaceAll('"', '""')}"` : plain;
  };
  const rows = [["participant_id", "session_id", "scan", "note"]];
  for (const [name, note] of Object.entries(exclusions()).sort()) {
    const entity = (key) => name.split("_").findLast((part) => part.startsWith(key));
    rows.push([entity("sub-"), entity("ses-"), name, note]);
  }
  const lines = rows.map((row) => row.map(cell).join("\t") + "\n");
  const link = document.createElement("a");
  link.href = URL.createObjectURL(new Blob(lines, { type: "text/tab-separated-values" }));
  link.download = study.file;
  link.click();
}

function tellOfMarks() {
  const notes = exclusions();
  const names = Object.keys({ ...notes, ...study.saved });
  const nChanged = names.filter((name) => notes[name] !== study.saved[name]).length;
  byId("unsaved").value = `${Object.keys(notes).length} excluded.` +
    (nChanged ? ` Save them, and put ${study.file} beside this page.` : "");
}

const inOrder = scans.toSorted((a, b) => collator.compare(a.name, b.name));
headings.forEach((heading, column) => {
  heading.addEventListener("click", () => sortBy(column));
  if (heading.dataset.limits) addPlot(column, inOrder);
});
byId("controls").addEventListener("input", filter);
byId("controls").addEventListener("change", filter);
byId("save").addEventListener("click", saveMarks);
addEventListener("marked", tellOfMarks);
addEventListener("pageshow", filter);
