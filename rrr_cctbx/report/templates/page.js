"use strict";

const scene = JSON.parse(document.getElementById("scene").textContent);
const caption = document.getElementById("chosen");
const views = []; // the Mol* plugins: before and after
const shown = { group: null, colouring: "conformer" };

async function unpack(element) {
  const bytes = Uint8Array.from(atob(element.textContent), (c) => c.charCodeAt(0));
  const stream = new Blob([bytes]).stream().pipeThrough(new DecompressionStream("gzip"));
  const script = document.createElement("script");
  script.textContent = await new Response(stream).text();
  document.head.append(script);
}

function plotTrace() {
  if (!scene.trace.length) return;
  const column = (key) => scene.trace.map((point) => point[key]);
  const line = (key, axis) => ({
    x: column("iteration"), y: column(key), text: column("stage"),
    xaxis: "x" + axis, yaxis: "y" + axis,
    mode: scene.trace.length < 100 ? "lines+markers" : "lines",
    line: { color: "#0072b2", width: 1.5 }, marker: { size: 4 },
    hovertemplate: "%{text}, iteration %{x}: %{y:.3g}<extra></extra>",
  });
  const iterations = (domain) => ({ domain, title: { text: "RRR iteration" }, zeroline: false });
  const layout = {
    showlegend: false, margin: { l: 65, r: 10, t: 5, b: 40 },
    xaxis: iterations([0, 0.44]), xaxis2: iterations([0.56, 1]),
    yaxis: { title: { text: "R-work" } },
    yaxis2: { title: { text: "Gap" }, anchor: "x2", type: "log", dtick: 1 },
  };
  const options = { responsive: true, displayModeBar: false };
  return Plotly.newPlot("trace", [line("r_work", ""), line("gap", "2")], layout, options);
}

// The row of the model's table for an atom, or for the atom at which half a bond starts.
function rowOf(location) {
  const unit = location.unit ?? location.aUnit;
  const atom = location.element ?? unit.elements[location.aIndex];
  return unit.model.atomicHierarchy.atomSourceIndex.value(atom);
}

const isFaded = (model, row) => shown.group !== null && model.group[row] !== shown.group;

function colourOf(model, row) {
  const css = shown.colouring === "conformer"
    ? scene.conformerColours[model.letter[row]]
    : scene.statusColours[scene.status[model.group[row]]];
  const colour = parseInt((css ?? scene.neutral).slice(1), 16);
  const halfWhite = ((colour >> 1) & 0x7f7f7f) + 0x808080;
  return isFaded(model, row) ? halfWhite : colour;
}

// Mol* redraws a theme when its parameters change, so "state" holds what is shown.
function addTheme(registry, key, value) {
  const factory = (context, props) => ({
    factory, props, granularity: "group", [key]: (location) => value(rowOf(location)),
  });
  registry.add({
    name: "report", label: "Report", category: "", factory, isApplicable: () => true,
    getParams: () => ({ state: { type: "text", defaultValue: "" } }), defaultValues: { state: "" },
  });
}

async function openView(id) {
  const model = scene[id];
  const { plugin } = await molstar.Viewer.create(id, {
    extensions: [], layoutIsExpanded: false, layoutShowControls: false,
    layoutShowRemoteState: false, volumeStreamingDisabled: true, viewportBackgroundColor: "white",
    viewportFocusBehavior: "disabled", viewportShowAnimation: false,
  });
  plugin.canvas3d.setProps({
    camera: { mode: "orthographic", helper: { axes: { name: "off", params: {} } } },
    postprocessing: { occlusion: { name: "off", params: {} } },
    multiSample: { mode: "off" }, renderer: { ambientIntensity: 0.6 }, cameraResetDurationMs: 0,
  });
  const themes = plugin.representation.structure.themes;
  addTheme(themes.colorThemeRegistry, "color", (row) => colourOf(model, row));
  addTheme(themes.sizeThemeRegistry, "size", (row) => (isFaded(model, row) ? 0.3 : 1));
  const build = plugin.builders.structure;
  const text = await plugin.builders.data.rawData({ data: model.cif });
  const frame = await build.createModel(await build.parseTrajectory(text, "mmcif"));
  const structure = await build.createStructure(frame, { name: "model", params: {} });
  const sticks = await build.representation.addRepresentation(structure, {
    type: "ball-and-stick", color: "report", size: "report",
    typeParams: { sizeFactor: 0.17, sizeAspectRatio: 0.75, multipleBonds: "off", aromaticBonds: false },
  });
  return { plugin, sticks, model, camera: plugin.canvas3d.camera };
}

function followEachOther() {
  let underPointer = null;
  for (const [leader, follower] of [views, [...views].reverse()]) {
    leader.plugin.canvas3d.didDraw.subscribe(() => {
      if (underPointer === leader) follower.camera.setState(leader.camera.getSnapshot(), 0);
    });
    const lead = () => { underPointer = leader; };
    leader.plugin.canvas3dContext.canvas.addEventListener("pointerenter", lead);
  }
}

// The sphere around a group's atoms in the final model, or around all of them.
function sphereOf(group) {
  const rows = scene.after.cif.trimEnd().split("\n").slice(-scene.after.group.length);
  const points = rows
    .filter((_, row) => group === null || scene.after.group[row] === group)
    .map((line) => line.split(" ").slice(-3).map(Number));
  const centre = [0, 1, 2].map((k) => points.reduce((sum, p) => sum + p[k], 0) / points.length);
  const distance = (p) => Math.hypot(...p.map((x, k) => x - centre[k]));
  return { centre, radius: points.reduce((most, p) => Math.max(most, distance(p)), 4) + 1.5 };
}

function repaint() {
  const params = { state: JSON.stringify(shown) };
  return Promise.all(views.map(({ plugin, sticks }) => plugin.build().to(sticks).update((old) => {
    old.colorTheme.params = old.sizeTheme.params = params;
  }).commit()));
}

async function choose(group) {
  shown.group = group;
  for (const element of document.querySelectorAll("[data-group]")) {
    element.classList.toggle("chosen", Number(element.dataset.group) === group);
  }
  const row = document.querySelector("tr.chosen");
  if (row) {
    const name = document.createElement("b");
    name.textContent = row.querySelector("button").textContent;
    caption.replaceChildren(name, row.querySelector("template").content.cloneNode(true));
  } else {
    caption.textContent = "Drag to turn, scroll to zoom. Hydrogens and symmetry mates are not shown.";
  }
  await repaint();
  const { centre, radius } = sphereOf(group);
  for (const { camera } of views) camera.focus(centre, radius, 0);
}

async function openModels() {
  if (!document.createElement("canvas").getContext("webgl2")) {
    caption.textContent = "The 3D view needs WebGL 2, which this browser does not offer.";
    return;
  }
  views.push(await openView("before"), await openView("after"));
  for (const { plugin } of views) {
    plugin.canvas3d.commit(true);
    plugin.canvas3d.setProps({ camera: { manualReset: true } });
  }
  followEachOther();
  await choose(null);
  document.addEventListener("click", ({ target }) => {
    const element = target.closest("[data-group]");
    if (!element) return;
    choose(Number(element.dataset.group));
    document.querySelector("tr.chosen").scrollIntoView({ block: "nearest" });
    document.getElementById("model").scrollIntoView({ block: "nearest" });
  });
  document.getElementById("whole").addEventListener("click", () => choose(null));
  document.getElementById("model").addEventListener("change", ({ target }) => {
    if (target.name !== "colour") return;
    shown.colouring = target.value;
    repaint();
  });
}

async function start() {
  await Promise.all([...document.querySelectorAll("script[type='application/gzip']")].map(unpack));
  await plotTrace();
  await openModels();
  document.body.dataset.ready = "yes";
}

start();
