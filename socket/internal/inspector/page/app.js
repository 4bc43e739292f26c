import { demoPane, loadDemo } from "./demo.js";
import { Pane } from "./pane.js";

const panes = document.getElementById("panes");
const demo = await loadDemo();
let clients = 0;

/** Adds a client that waits for a token. */
function addClient() {
  const pane = new Pane(`Client ${++clients}`, demo ? { topic: demo.topic } : {});
  panes.append(pane.element);
  pane.edit();
}

document.getElementById("add-client").onclick = addClient;

if (demo) {
  document.getElementById("intro").textContent =
    "Insert a row: a trigger broadcasts it, and a policy admits only the room's members.";
  const users = demo.users.map((user) => demoPane(demo, user));
  panes.append(...users.map((pane) => pane.element));
  for (const pane of users) pane.join();
  users[0].part(".insert input").focus();
} else {
  addClient();
}
