// The form that asks for the token.

import { token } from "./api.js";
import { $, setText } from "./dom.js";

export class Login {
  #refusals = 0;
  #isUntried = true; // the token has had no answer yet

  constructor(tryToken) {
    $("login").onsubmit = (event) => {
      event.preventDefault();
      token.set($("token").value);
      this.#isUntried = true;
      setText($("login-problem"), "");
      tryToken();
    };
  }

  // The receiver has answered 401 to the present token.
  ask() {
    const appears = $("login").hidden;
    $("login").hidden = false;
    if (appears) $("token").focus();
    if (this.#isUntried && token.value) {
      this.#refusals++;
      setText($("login-problem"), `That token was refused${this.#refusals > 1 ? ` too (try ${this.#refusals})` : ""}.`);
      $("token").focus();
      $("token").select();
    }
    this.#isUntried = false;
  }

  hide() {
    if (!$("login").hidden) $("login").reset();
    $("login").hidden = true;
    setText($("login-problem"), "");
    this.#refusals = 0;
    this.#isUntried = true;
  }
}
