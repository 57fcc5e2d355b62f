function show(content) {
  $("h1").textContent = content.id;
  $("#facts").replaceChildren(...content.facts.map((fact) => element("li", {}, fact)));
  $("#flags").textContent = content.flags;
  $("main").replaceChildren(
    ...content.panels.map(({ name, title, text, svg }) => {
      const picture = element("img", { src: `data:image/svg+xml;base64,${svg}`, alt: title, decoding: "sync" });
      return element("section", { id: name, className: "card" }, element("h2", {}, title), picture, element("p", {}, text));
    }),
  );
}

const moved = new URLSearchParams();
let shown = "";

// One request at a time: whatever the sliders did meanwhile is asked for next.
async function redraw() {
  if ($("main").ariaBusy === "true") return;
  $("main").ariaBusy = "true";
  while (shown !== moved.toString()) {
    shown = moved.toString();
    try {
      const answer = await fetch(`content?${shown}`);
      $("#problem").textContent = answer.ok ? "" : await answer.text();
      if (answer.ok) show(await answer.json());
    } catch {
      $("#problem").textContent = "dsmbuild no longer runs.";
    }
  }
  $("main").ariaBusy = "false";
}

function slider({ key, label, unit, value, min, max, step }) {
  const input = element("input", { type: "range", name: key, min, max, step, value });
  const output = element("output", {}, `${value} ${unit}`);
  input.addEventListener("input", () => {
    output.textContent = `${input.value} ${unit}`;
    moved.set(key, input.value);
    redraw();
  });
  return element("label", {}, label, output, input);
}

function reset() {
  for (const key of [...moved.keys()]) moved.delete(key);
  $("#sliders").replaceChildren(...(data.sliders ?? []).map(slider));
  redraw();
}

show(data);
reset();
$("#reset").addEventListener("click", reset);
$("#reset").hidden = !data.sliders;
$("#controls").hidden = !data.sliders && !data.flags;
