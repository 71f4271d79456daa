// Starts the page. Each module attaches itself to its own part of index.html.

import "./connection.js";
import { startFeed } from "./feed.js";
import "./floors.js";
import "./recorder.js";
import "./tag-detail.js";
import { openViewOfAddress } from "./views.js";

addEventListener("hashchange", openViewOfAddress);
openViewOfAddress();
startFeed();
