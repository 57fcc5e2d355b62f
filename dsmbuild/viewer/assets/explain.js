// The page of `dsmbuild explain`: a card for each stage, and sliders if the page is served live.

/** The values of the sliders that the user has moved, as the query for the server. */
const changedParameters = new URLSearchParams();
/** The query that was sent last. */
let lastQuery = "";

/** Make the card of one stage. */
function stageCard({ name, title, text, svg }) {
  const source = `data:image/svg+xml;base64,${svg}`;
  return element(
    "section",
    { id: name, className: "card" },
    element("h2", {}, title),
    element("img", { src: source, alt: title, decoding: "sync" }),
    element("p", {}, text),
  );
}

/** Fill the page with a building and its stages. */
function showStages(content) {
  $("h1").textContent = content.id;
  $("#facts").replaceChildren(...content.facts.map((fact) => element("li", {}, fact)));
  $("#flags").textContent = content.flags;
  $("main").replaceChildren(...content.panels.map(stageCard));
}

/** Have the server build the building with the parameters in a query, and show the result. */
async function fetchStages(query) {
  try {
    const response = await fetch(`content?${query}`);
    if (response.ok) {
      showProblem("");
      showStages(await response.json());
    } else {
      showProblem(await response.text());
    }
  } catch {
    showProblem("dsmbuild no longer runs.");
  }
}

/**
 * Bring the page up to date with the sliders.
 *
 * One request runs at a time. Whatever the sliders did meanwhile is asked for next.
 */
async function followSliders() {
  if ($("main").ariaBusy === "true") return;
  $("main").ariaBusy = "true";
  while (lastQuery !== changedParameters.toString()) {
    lastQuery = changedParameters.toString();
    await fetchStages(lastQuery);
  }
  $("main").ariaBusy = "false";
}

/** Make the slider of one parameter. */
function parameterSlider({ key, label, unit, value, min, max, step }) {
  const input = element("input", { type: "range", name: key, min, max, step, value });
  const output = element("output", {}, `${value} ${unit}`);
  input.addEventListener("input", () => {
    output.textContent = `${input.value} ${unit}`;
    changedParameters.set(key, input.value);
    followSliders();
  });
  return element("label", {}, label, output, input);
}

/** Put all sliders back to the values that the command was started with. */
function resetSliders() {
  for (const key of [...changedParameters.keys()]) changedParameters.delete(key);
  const sliders = data.sliders ?? [];
  $("#sliders").replaceChildren(...sliders.map(parameterSlider));
  followSliders();
}

showStages(data);
resetSliders();
$("#reset").addEventListener("click", resetSliders);
$("#reset").hidden = !data.sliders;
$("#controls").hidden = !data.sliders && !data.flags;
