// The choice of venue and floor, which a hub with only one does not show.

import { $ } from "./dom.js";
import { chooseFloor, feed } from "./feed.js";
import { floorName } from "./format.js";

const select = $("floor");
const keyOf = (venue, floor) => JSON.stringify({ venue, floor });

feed.addEventListener("poll", () => {
  const { floors, venue } = feed;
  select.hidden = floors.length < 2;
  $("venue-title").classList.toggle("unseen", !select.hidden);
  const options = floors.map((f) => new Option(floorName(f, floors), keyOf(f.venue, f.floor)));
  const values = (list) => [...list].map((option) => option.value).join();
  if (values(options) !== values(select.options)) {
    select.replaceChildren(...options);
    showChoice(venue);
  }
});

feed.addEventListener("venue", () => showChoice(feed.venue));

function showChoice(venue) {
  if (venue) select.value = keyOf(venue.name, venue.floor);
}

select.onchange = () => chooseFloor(JSON.parse(select.value));
