// Signs in, polls the status, and gives the verdict at the top of the page.

import { followActions } from "./actions.js";
import { enter, leave } from "./address.js";
import { ApiError, get, session } from "./api.js";
import { drawBalance } from "./balance.js";
import { drawCharts } from "./charts.js";
import { busy, confirmFirst } from "./confirm.js";
import { followDeadLetters } from "./dead.js";
import { drawDetections } from "./detections.js";
import { $, onSubmit, show } from "./dom.js";
import { followEvents } from "./events.js";
import { drawFlow, inInbox } from "./flow.js";
import { clock, count, size } from "./format.js";
import { drawGitlab } from "./gitlab.js";
import { problemItem } from "./problems.js";
import { offerDestinations } from "./replay.js";
import { drawRoutes } from "./routes.js";
import { drawSeals } from "./seals.js";
import { extend, setClock } from "./timeline.js";
import { followTrace } from "./trace.js";

const POLL_MS = 2000;
const PATIENCE_MS = 8000;
/** How old a status may be. Browsers slow down the timers of a hidden tab to one a minute. */
const FRESH_MS = { visible: POLL_MS + PATIENCE_MS + 2000, hidden: 90_000 };
const LAST_KNOWN = "What stands below is the last that was known. This page keeps trying.";
const HEADLINES = { ok: "All is well", warning: "Something needs a look", failing: "Something is failing" };
const THEMES = ["auto", "light", "dark"];
const main = document.querySelector("main");

let timer;
let heardAt = 0;
let polling = Promise.resolve();

function setSignedIn(signedIn, complaint = "") {
  for (const element of document.querySelectorAll(".signed-in")) element.hidden = !signedIn;
  $("sign-in").hidden = signedIn;
  show($("sign-in-error"), complaint);
  show($("operator"), session.name);
  if (signedIn) return;
  document.title = "Sign in · Audit relay";
  if (!$("sign-in").contains(document.activeElement)) $("token").focus();
}

/** Controls with the class `writes` are there only once the relay has said that it would obey them. */
function setAccess(access) {
  document.body.classList.toggle("may-write", access === "write");
  $("read-only").hidden = access === "write";
  if (access !== "write") $("replay").close();
}

function giveVerdict(tone, headline, summary, problems) {
  document.title = `${headline} · Audit relay`;
  $("headline").className = $("to-verdict").className = tone;
  show($("headline"), headline);
  show($("summary"), summary);
  show($("problems"), problems.map(problemItem));
}

/** One event can wait for several destinations, so their backlogs cannot be added up. */
function waiting(destinations) {
  const backlogs = destinations.map((one) => one.backlog).filter(Boolean);
  const most = Math.max(0, ...backlogs);
  const words = `${count(most, "event")} waiting`;
  if (backlogs.length < 2) return words;
  return `${Math.min(...backlogs) < most ? "up to " : ""}${words} for each of ${backlogs.length} destinations`;
}

function draw(status) {
  const destinations = Object.values(status.destinations);
  const healthy = destinations.filter((one) => one.state === "healthy").length;
  const summary = [
    `${healthy} of ${count(destinations.length, "destination")} healthy`,
    waiting(destinations),
    inInbox(status.inbox) && `${count(inInbox(status.inbox), "request")} in the inbox`,
    `as of ${clock(Date.parse(status.at))} UTC`,
  ].filter(Boolean).join(" · ");
  giveVerdict(status.state, HEADLINES[status.state], summary, [...status.problems, ...status.notes]);
  drawBalance(status);
  drawFlow(status);
  drawCharts(Object.keys(status.destinations));
  drawRoutes(status);
  drawDetections(status);
  drawGitlab(status);
  drawSeals(status);
  offerDestinations(status);
  enter();
  followEvents(status);
  followTrace(status);
  followDeadLetters(status);
  followActions(status);
}

function drawOutage(error) {
  const summary = heardAt ? LAST_KNOWN : "This page keeps trying.";
  if (!(error instanceof ApiError)) {
    reportError(error);
    const problem = { level: "failing", text: error.message, advice: "Reload the page. `relay status` shows the same." };
    return giveVerdict("failing", "The console cannot show the status", summary, [problem]);
  }
  if (error.body?.accepting === undefined) {
    const advice = error.status === 404
      ? "Reload the page. The process that answers may be of an earlier release, which has its own console."
      : "Check that its process runs, and that this machine can reach `admin.listen`.";
    const headline = error.status ? "The relay gives no status" : "No contact with the relay";
    return giveVerdict("failing", headline, summary, [{ level: "failing", text: error.message, advice }]);
  }
  const held = `This process's spool holds ${size(error.body.spool_bytes)}`;
  // A worker says null, and no process knows of another's spool.
  const advice = error.body.accepting !== false
    ? `A running ingress keeps new events on disk until Redis is back or its spool is full. ${held}. `
      + "Without Redis, this page cannot see other processes."
    : `${held} and takes no more, so events are refused.`;
  const problems = [{ level: "failing", text: error.message, advice }];
  if (error.body.problem) problems.unshift({ level: "failing", text: error.body.problem, advice: error.body.advice });
  giveVerdict("failing", "Redis does not answer", summary, problems);
}

async function look() {
  clearTimeout(timer);
  if (!session.token) return;
  let admitted = !main.hidden;
  try {
    const signal = AbortSignal.timeout(PATIENCE_MS);
    setAccess((await get("access", {}, signal)).access);
    admitted = true;
    const status = await get("status", {}, signal);
    setClock(status);
    await extend(signal);
    heardAt = Date.now();
    setSignedIn(true);
    main.classList.remove("stale", "blank");
    draw(status);
  } catch (error) {
    if (error.status === 401) return refuse();
    setSignedIn(admitted, admitted ? "" : `The token cannot be checked yet, so this page keeps trying. ${error.message}`);
    main.classList.add(heardAt ? "stale" : "blank");
    if (admitted) drawOutage(error);
  }
  timer = setTimeout(poll, document.hidden ? POLL_MS * 8 : POLL_MS);
}

/** The address stays as it is, so signing in again leads back to the same place. */
function refuse() {
  const complaint = main.hidden ? "That is not the admin token." : "The relay has stopped taking this token.";
  session.end();
  leave();
  for (const dialog of document.querySelectorAll("dialog")) dialog.close();
  setSignedIn(false, complaint);
}

/** After a sleep of the machine, the old verdict must not stand while the next one is on its way. */
function expire() {
  if (main.hidden || main.matches(".stale, .blank") || Date.now() - heardAt < FRESH_MS[document.visibilityState]) return;
  main.classList.add("stale");
  giveVerdict("warning", "This page is out of date", LAST_KNOWN, []);
}

/** One look at a time, or two would add the same points to the timeline. */
function poll() {
  polling = polling.then(look);
}

function setTheme(theme) {
  document.documentElement.dataset.theme = theme;
  localStorage.setItem("relay-theme", theme);
  show($("theme"), `Theme: ${theme}`);
}

onSubmit("sign-in", () => {
  // A header holds bytes, one to a character.
  session.begin(String.fromCharCode(...new TextEncoder().encode($("token").value.trim())), $("name").value.trim().toWellFormed());
  $("token").value = "";
  $("token").focus();
  poll();
});
$("sign-out").addEventListener("click", () => {
  if (busy()) return confirmFirst(); // It shows the job that signing out would stop.
  session.end();
  location.reload();
});
$("theme").addEventListener("click", () => {
  setTheme(THEMES[(THEMES.indexOf(document.documentElement.dataset.theme) + 1) % THEMES.length]);
});
document.addEventListener("relay-changed", poll);
document.addEventListener("visibilitychange", () => {
  expire();
  poll();
});
setInterval(expire, 1000);

setTheme(localStorage.getItem("relay-theme") ?? THEMES[0]);
if (session.token) poll();
else setSignedIn(false);
