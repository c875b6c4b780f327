// Small helpers for the document. Whatever comes from the receiver goes in as text.

export const $ = (id) => document.getElementById(id);

export function element(name, text, tone) {
  const made = document.createElement(name);
  made.textContent = text;
  if (tone) made.style.setProperty("--tone", tone);
  return made;
}

// Leaves an unchanged text alone, so that it stays selected and a screen reader does not say it again.
export function setText(node, text) {
  if (node.textContent !== text) node.textContent = text;
}

export function sameItems(first, second) {
  return first.length === second.length && first.every((item, index) => item === second[index]);
}

// Makes a menu name what is really chosen, whether or not it has the focus. Only an open list is left to its user.
export function setMenu(menu, names, chosen) {
  if (!sameItems(names, [...menu.options].map((option) => option.value))) {
    menu.replaceChildren(...names.map((name) => new Option(name, name)));
  } else if (CSS.supports("selector(:open)") && menu.matches(":open")) return;
  if (menu.value !== chosen) menu.value = chosen;
}

export function drawOn(canvas, image, left, width, height) {
  if (canvas.width !== width || canvas.height !== height) Object.assign(canvas, { width, height });
  canvas.getContext("2d").drawImage(image, left, 0, width, height, 0, 0, width, height);
}
