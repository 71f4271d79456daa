// Tells how the link to the hub stands, and signs in when the hub asks for a token.

import { $, attempt, onSubmit, setText } from "./dom.js";
import { feed, nowS, pollNow } from "./feed.js";
import { span } from "./format.js";
import { send } from "./hub.js";

const LABELS = { live: "Live", lost: "Reconnecting", locked: "Signed out" };
const SIGNED_IN = "ftmstack-signed-in"; // The cookie itself is hidden from scripts.

feed.addEventListener("poll", () => {
  $("link").dataset.link = feed.link;
  setText($("link"), LABELS[feed.link]);
  $("outage").hidden = feed.link !== "lost";
  const silence = `The hub has been silent for ${span(nowS() - feed.heardS)}.`;
  setText($("outage"), `${feed.problem || silence} Trying again…`);
  $("sign-out").hidden = feed.link !== "live" || !document.cookie.includes(SIGNED_IN);
  if (feed.link !== "locked") $("sign-in").close();
  else if (!$("sign-in").open) $("sign-in").showModal();
});

$("sign-in").addEventListener("close", pollNow);

onSubmit($("sign-in-form"), async () => {
  try {
    await send("POST", "session", { token: $("token").value });
  } catch (error) {
    return setText($("sign-in-problem"), error.message);
  }
  $("token").value = "";
  setText($("sign-in-problem"), "");
  document.cookie = `${SIGNED_IN}=1; max-age=604800; samesite=strict`;
  pollNow();
});

$("sign-out").onclick = attempt(async () => {
  await send("DELETE", "session");
  document.cookie = `${SIGNED_IN}=; max-age=0`;
  location.reload();
});
