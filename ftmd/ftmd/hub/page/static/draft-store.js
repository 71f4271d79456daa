// Keeps the draft in the browser between visits. IndexedDB, because a draft holds a picture.

const KEY = "draft-1"; // The number is the version of the draft's shape.

let database;

const done = (request) =>
  new Promise((resolve, reject) => {
    request.onsuccess = request.oncomplete = () => resolve(request.result);
    request.onerror = request.onabort = () => reject(request.error);
  });

async function drafts(mode) {
  if (!database) {
    const request = indexedDB.open("ftmstack");
    request.onupgradeneeded = () => request.result.createObjectStore("drafts");
    database = done(request);
  }
  return (await database).transaction("drafts", mode).objectStore("drafts");
}

export const loadDraft = async () => done((await drafts("readonly")).get(KEY));

export async function storeDraft(value) {
  const store = await drafts("readwrite");
  store.put(value, KEY);
  await done(store.transaction);
}
