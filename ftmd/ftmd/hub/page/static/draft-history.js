// The current draft, with undo, kept in the browser so that closing the page loses nothing.

import { loadDraft, storeDraft } from "./draft-store.js";
import { EMPTY } from "./draft.js";

const UNDO_STEPS = 200;

/** Fires "change". `clean` is the draft that was last downloaded or loaded. */
export const work = Object.assign(new EventTarget(), { draft: EMPTY, clean: EMPTY, kept: true, past: [] });

export function commit(draft) {
  work.past = [...work.past.slice(-UNDO_STEPS), work.draft];
  become(draft);
}

export function undo() {
  if (work.past.length) become(work.past.pop());
}

export function markClean(draft) {
  work.clean = draft;
  become(work.draft);
}

export async function restore() {
  const stored = await loadDraft().catch(() => null);
  if (!stored || work.past.length) return;
  Object.assign(work, { draft: stored.draft, clean: stored.clean ? stored.draft : null });
  work.dispatchEvent(new Event("change"));
}

async function become(draft) {
  Object.assign(work, { draft, kept: false });
  work.dispatchEvent(new Event("change"));
  const stored = storeDraft({ draft, clean: draft === work.clean });
  const kept = await stored.then(() => true, () => false);
  if (draft !== work.draft) return;
  work.kept = kept;
  work.dispatchEvent(new Event("change"));
}

addEventListener("beforeunload", (event) => {
  if (!work.kept && work.draft !== work.clean) event.preventDefault();
});
