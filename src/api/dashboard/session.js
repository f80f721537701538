// Signing in and out, and keeping up with what the user may do.

import { mayListSpaces, noteIdentity } from "./access.js";
import { ask, dropToken, explain, hasToken, isRefusal, refusals, send, setHome, setToken } from "./api.js";
import { byId, display, inputById, onClick, onSubmit, show } from "./dom.js";
import { closeEditor } from "./editor.js";
import { printable } from "./format.js";
import { concealValue } from "./key.js";
import { offerSpaces } from "./spaces.js";
import { drawStanding } from "./standing.js";

/** @import { Identity } from "./access.js" */

/** @type {?Identity} */
let identity = null;
let [isLocked, isAnonymous] = [false, false];

/** Whether the form for signing in is up. Nothing is asked of the peer meanwhile. */
export const needsSigningIn = () => isLocked;

/** Whether it is known what the user may do. */
export const isAdmitted = () => identity !== null && !isLocked;

/** @param {Identity} fresh */
function adopt(fresh) {
  [identity, isAnonymous] = [fresh, fresh.user === null && !hasToken()];
  const { spaces = [] } = fresh.grants;
  setHome(spaces[0] ?? "default");
  noteIdentity(fresh);
  if (!mayListSpaces()) offerSpaces(spaces.length ? spaces : ["default"]);
  show("user", printable(fresh.user ?? (hasToken() ? "Full access" : "")));
  display({ account: !isLocked && !isAnonymous, "sign-out": hasToken() });
}

export const readIdentity = () => ask("v1/auth").then(adopt);

/** Learns of changed permissions. If that fails, the header tells why. */
export const refreshIdentity = () => isAdmitted() && readIdentity().catch(() => {});

/** @param {string} message */
function tell(message) {
  show("login-trouble", message);
  display({ "login-trouble": message });
}

function lock() {
  isLocked = true;
  tell(hasToken() ? "You have been signed out, because your password or credential was changed or revoked." : "");
  dropToken();
  void concealValue();
  display({ login: true, main: false, views: false, account: false, trouble: false });
  drawStanding("plain", "");
  byId("user-name").focus();
}

/**
 * @param {() => Promise<string>} getToken
 * @param {string} wrong What to say if the peer does not know the secret.
 */
async function signIn(getToken, wrong) {
  tell("");
  try {
    const token = await getToken();
    /** @type {Identity} */
    const fresh = await send("v1/auth", token);
    setToken(token);
    [inputById("password").value, inputById("token").value] = ["", ""];
    // An unsaved edit is there again for the user who made it, and for no other.
    if (identity !== null && !isAnonymous && identity.user !== fresh.user) return startAfresh();
    isLocked = false;
    adopt(fresh);
    display({ login: false });
    byId("login").dispatchEvent(new Event("admitted"));
  } catch (error) {
    tell(isRefusal(error, "unauthenticated") ? wrong : `Cannot sign in: ${explain(error)}.`);
  }
}

function startAfresh() {
  isLocked = true;
  history.replaceState(null, "", location.pathname);
  closeEditor();
  location.reload();
}

refusals.addEventListener("unauthenticated", lock);
refusals.addEventListener("permission_denied", refreshIdentity);

onSubmit("by-password", () => {
  const login = { name: inputById("user-name").value.trim(), password: inputById("password").value };
  return signIn(async () => (await send("v1/login", null, login)).token, "The name or the password is wrong.");
});

onSubmit("by-token", () => {
  // A header cannot carry more, and no token has more.
  const token = inputById("token").value.trim().replace(/[^ -~]/g, "?");
  return signIn(async () => token, "The credential or token is wrong, or has been revoked. The cluster token does not work here.");
});

onClick("sign-out", () => {
  dropToken();
  startAfresh();
});
