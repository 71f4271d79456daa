// Building the page. Text only ever enters as text nodes, never as markup.

export const $ = (id) => document.getElementById(id);

export function element(tag, properties = {}, ...children) {
  const node = Object.assign(document.createElement(tag), properties);
  node.append(...children);
  return node;
}

/** Leaves equal text alone, which keeps a selection and spares screen readers a repeat. */
export function setText(node, text) {
  if (node.textContent !== text) node.textContent = text;
}

/** Sets the text of each child that has a class named in `texts`. */
export function fill(node, texts) {
  for (const [name, text] of Object.entries(texts)) setText(node.querySelector(`.${name}`), text);
}

/** Shows one copy of a template for each item. Rows are kept by `id`, and so is their focus. */
export function showRows(list, template, items, update) {
  const old = new Map([...list.children].map((row) => [row.dataset.id, row]));
  const rows = items.map((item) => {
    const row = old.get(String(item.id)) ?? $(template).content.firstElementChild.cloneNode(true);
    old.delete(String(item.id));
    row.dataset.id = item.id;
    update(row, item);
    return row;
  });
  old.forEach((row) => row.remove());
  rows.forEach((row, i) => list.children[i] === row || list.insertBefore(row, list.children[i]));
}

export function onSubmit(form, action) {
  form.addEventListener("submit", (event) => {
    event.preventDefault();
    action();
  });
}

let toastTimer;

export function toast(text, tone = "") {
  $("toast").dataset.tone = tone;
  $("toast").textContent = text;
  clearTimeout(toastTimer);
  toastTimer = setTimeout(() => $("toast").replaceChildren(), tone === "bad" ? 10000 : 3000);
}

/** Wraps what a control does, so that a failure is shown and a second press waits its turn. */
export function attempt(action) {
  let busy = false;
  return async (...values) => {
    if (busy) return;
    busy = true;
    try {
      await action(...values);
    } catch (error) {
      toast(error.message, "bad");
    } finally {
      busy = false;
    }
  };
}
